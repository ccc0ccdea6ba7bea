"""Refusing, before any search, a run that would replace an assignment that must stand."""

from optrial.errors import counted, listing
from optrial.flows import reuse
from optrial.ledger.entries import rows_of
from optrial.ledger.history import History
from optrial.store.artifact import Artifact
from optrial.tasks.assign.ingest import ingest, load_labels


def refuse_changed_units(history: History, model: Artifact) -> None:
    """Refuse a `model` whose units are not those of the assignment."""
    if not history.must_stand:
        return
    from optrial.assign.steps.describe import present_ids
    from optrial.ledger.rows import arms_in
    from optrial.tables.units import id_index

    now = id_index(present_ids(load_labels(model)))
    then = arms_in(rows_of(history.current)).index
    differences = {"gained": now.difference(then), "lost": then.difference(now)}
    changes = [
        f"{verb} {counted(len(ids), 'unit')} ({listing(ids, 3)})"
        for verb, ids in differences.items()
        if len(ids)
    ]
    if changes:
        raise history.refusal_to_reassign(f"the table has {' and '.join(changes)}")


def refuse_changed_covariates(history: History) -> None:
    """Call this when no delivery can be reused, although the units have the same ids."""
    if history.must_stand and not history.rolling and history.current[-1].has_artifacts:
        if reuse.same_settings(history.current[-1], history, "assign", ingest.keys):
            raise history.refusal_to_reassign("the units' covariates, groups or rows have changed")
        raise history.refusal_to_reassign("the settings of `assign` or the seed have changed")
