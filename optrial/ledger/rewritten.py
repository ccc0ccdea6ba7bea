"""An id that a spreadsheet rewrote must not make an enrolled person look new."""

from optrial.errors import InputError, listing
from optrial.ledger.entries import rows_of
from optrial.ledger.history import History
from optrial.store.artifact import Artifact


def refuse_rewritten_ids(history: History, units: Artifact) -> None:
    """Raise `InputError` if a new id in `units` looks like a rewritten form of an enrolled one."""
    from optrial.ledger.rows import arms_in
    from optrial.tables.rewritten_ids import rewritten
    from optrial.tables.table import Table, as_text

    assign = history.spec.study.assign
    table = Table.of(units.table("table"), units.notes["name"])
    if not assign or not (column := table.lookup(assign.id or "id")):
        return
    ids = set(as_text(table.frame[column]).dropna())
    known = set(arms_in(rows_of(history.current)).index)
    if not (new := ids - known):
        return
    if pairs := sorted(rewritten(new, known, gone=known - ids)):
        shown = listing((f"{name!r} for {old!r}" for name, old in pairs), 4)
        raise InputError(
            f"{table.name} has {len(pairs):,} ids that look like enrolled ones as a spreadsheet"
            f" rewrites them: {shown}. Those people would be assigned again. Restore the ids, and"
            " import that column as text. If they are other people, give them other ids."
        )
