"""The part of `optrial verify` that checks a run's ledger."""

from collections.abc import Iterator

from optrial.errors import OptrialError
from optrial.ledger.consistency import lacks_run
from optrial.ledger.history import place_of
from optrial.ledger.records import Ledger
from optrial.store.runs import Run
from optrial.store.store import Store


def verify_ledger(store: Store, run: Run) -> Iterator[str]:
    """Its chain of digests, its copies of artifacts, and that it has what the run delivered."""
    if not run.ledger:
        return
    ledger = Ledger(place_of(store, run))
    if not (contents := ledger.read()).entries:
        yield f"The ledger {ledger.folder} is no longer there, so it was not checked."
        return
    for entry in contents.entries:
        # Without a record of its own, how an entry was randomized is only in its artifacts.
        needed = entry.wave is None and entry.was_randomized and entry in contents.current
        if needed or entry.has_artifacts:
            entry.run.artifacts(entry.store)
    if lacks_run(contents, run, store):
        raise OptrialError(
            f"The ledger {ledger.folder} lacks what run {run.id} delivered: it is old, another"
            " copy's, or was altered. Restore it, or see `optrial join`."
        )
    erasures = f", and records {len(contents.erased):,} erased people" * bool(contents.erased)
    yield (
        f"{ledger.folder}: its {len(contents.entries):,} entries are unaltered and have this"
        f" run's arms{erasures}."
    )
