"""The part of `optrial verify` that checks a run's ledger."""

from collections.abc import Iterator

from optrial.errors import OptrialError, counted
from optrial.ledger.consistency import lacks_run
from optrial.ledger.history import place_of
from optrial.ledger.records import Ledger
from optrial.store.runs import Run
from optrial.store.store import Store


def verify_ledger(store: Store, run: Run) -> Iterator[str]:
    """Check the ledger's hash chain and its artifacts, and that it has the run's assignment."""
    if not run.ledger:
        return
    ledger = Ledger(place_of(store, run))
    if not (contents := ledger.read()).entries:
        yield f"The ledger {ledger.folder} is no longer there, so it was not checked."
        return
    for entry in contents.entries:
        # An entry without a `wave` file has its randomization only in its artifacts.
        needed = entry.wave is None and entry.was_randomized and entry in contents.current
        if needed or entry.has_artifacts:
            entry.run.artifacts(entry.store)
    if lacks_run(contents, run, store):
        raise OptrialError(
            f"The ledger {ledger.folder} lacks what run {run.id} delivered: it is old, another"
            " copy's, or was altered. Restore it, or see `optrial join`."
        )
    erased = len(contents.erased)
    erasures = f", and records the erasure of {counted(erased, 'unit')}" if erased else ""
    yield (
        f"{ledger.folder}: its {len(contents.entries):,} entries are unaltered. It holds this"
        f" run's assignment{erasures}."
    )
