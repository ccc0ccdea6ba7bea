"""Reconstructing a study's assignments from the store, when it has no ledger."""

from collections.abc import Collection
from dataclasses import replace

from optrial.ledger.entries import Entry, entry_of
from optrial.store.runs import real_assignments
from optrial.store.store import Store


def stored_entries(store: Store, name: str) -> list[Entry]:
    """Return the last run's assignment as an entry, or for a rolling trial one for each wave."""
    runs = [entry_of(run, store) for run in real_assignments(store, name)]
    if not runs:
        return []
    from optrial.ledger.rows import arms_of, new_rows

    last = runs[-1]
    arms = arms_of(last.artifact("assign.test"))
    waves: list[tuple[Entry, Collection[str]]] = []
    left = arms.index
    for entry in reversed(runs) if last.keeps_earlier else ():
        given = arms_of(entry.artifact("assign.test"))
        free = given.index[_was_free(entry)]
        if len(free) and free.isin(left).all() and (given[free] == arms[free]).all():
            waves.insert(0, (entry, free))
            left = left.difference(free)
        if not len(left):
            break
    if len(left) and last.keeps_earlier:  # their runs are gone, and with them their draws
        stages = [record for record in last.run.stages if record.name != "assign.solve.draws"]
        waves.insert(0, (replace(last, run=replace(last.run, stages=stages)), left))
    elif len(left):
        waves = [(last, left)]
    entries: list[Entry] = []
    for number, (entry, ids) in enumerate(waves, 1):
        drawn = entry.artifact("assign.solve.draws") if entry.record("assign.solve.draws") else None
        event = "wave" if entries else "first"
        rows = new_rows(entry.run, entry.artifact("assign.test"), drawn, ids, number, event)
        entries.append(replace(entry, starts=not entries, rows=rows))
    return entries


def _was_free(entry: Entry) -> list[bool]:
    from optrial.assign.core.grouped import FREE
    from optrial.assign.core.problem import AssignmentProblem
    from optrial.assign.core.stored import StoredRatios, StoredTreatedLimits

    model = entry.artifact("assign.ingest")
    problem = model.load("problem", AssignmentProblem, StoredTreatedLimits, StoredRatios)
    return list((problem.fixed == FREE)[problem.group])
