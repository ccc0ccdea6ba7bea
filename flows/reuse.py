"""Reusing an assignment that was already delivered, so that nobody changes arm.

The cache cannot guarantee that, because its keys change with each release.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from optrial.assign.spec import AssignSpec
from optrial.errors import InputError, OptrialError
from optrial.ledger.entries import DRAWS, Entry, entry_of
from optrial.ledger.history import History
from optrial.runtime.outlook import DEFAULT_SECONDS
from optrial.spec.validation import validate
from optrial.store.artifact import Artifact
from optrial.store.migrations import edition_of
from optrial.store.runs import StageRecord, assignments, is_redacted
from optrial.study.spec import Study
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.session import Session


def deliveries(history: History) -> Iterator[Entry]:
    """Yield the assignments that this run may reuse: the ledger's, newest first, then what-ifs."""
    if history.reassign:
        return
    if history.spec.data["assign"].get("keep_earlier") or history.frozen:
        yield from (entry for entry in history.current[-1:] if entry.has_artifacts)
        return
    for entry in reversed(history.entries):
        # The current assignment is yielded even without artifacts, so that their loss is an error.
        if not entry.keeps_earlier and (entry.has_artifacts or entry is history.entries[-1]):
            yield entry
    for run in reversed(assignments(history.store, history.spec.study_name)):
        entry = entry_of(run, history.store)
        usable = not entry.keeps_earlier and not is_redacted(history.store, run)
        if usable and not run.spec.get("pin", {}).get("assign"):
            yield entry


def same_settings(entry: Entry, history: History, part: str, keys: Collection[str]) -> bool:
    """Whether the seed and these keys of `part` have the values that they had for `entry`."""
    try:
        then = validate(Study, entry.run.spec, "the ledger")
    except InputError:
        return False
    old = getattr(then, part)
    new = getattr(history.spec.study, part)
    if then.seed != history.spec.study.seed or old is None or new is None:
        return then.seed == history.spec.study.seed and old is new
    if "aim" in keys and entry.record(DRAWS) and edition_of(entry.artifact(DRAWS)) == 1:
        keys = set(keys) - {"aim"}  # edition 1 had no such setting
    if "arms" in keys and (old.factorial or new.factorial) and _same_arms(old, new):
        keys = set(keys) - {"arms"}  # a factorial lists them in an order of its own
    if "time_limit" in keys and {old.time_limit, new.time_limit} == {None, DEFAULT_SECONDS}:
        keys = set(keys) - {"time_limit"}  # writing out the limit must not move anybody
    return all(getattr(old, key) == getattr(new, key) for key in keys)


def _same_arms(old: AssignSpec, new: AssignSpec) -> bool:
    """Whether they have the same control, and the same named arms and sizes in any order."""
    then, now = (
        arms if isinstance(arms, dict) else dict.fromkeys(arms or (), 1.0)
        for arms in (old.arms, new.arms)
    )
    return then == now and list(then)[:1] == list(now)[:1]


def restore(session: Session, entry: Entry, name: str) -> Artifact:
    """Add one stage of `entry` to this run as cached, copying it into the store if needed."""
    artifact = entry.artifact(name) if session.scratch else session.store.take(entry.artifact(name))
    if name not in session.made:
        session.show(name, artifact)
    session.keep(
        StageRecord(name, artifact.key, artifact.content, cached=True, seconds=0.0), artifact
    )
    return artifact


def restore_if_unchanged(session: Session, history: History) -> bool:
    """Reuse all stages of an earlier assignment with the same settings and files, if any.

    They include the design that chose the units. Returns whether one was found.
    """
    for entry in deliveries(history):
        names = [record.name for record in entry.run.stages]
        if _unchanged(session, history, entry) and not any(map(session.refreshes, names)):
            if reason := history.rereading(session.made):
                session.warn(
                    f"{reason}. The assignment is kept as it was delivered. To"
                    " assign afresh from the corrected table, run with `--reassign`."
                )
            for name in names:
                if name not in session.made or session.made[name].content != entry.content(name):
                    restore(session, entry, name)
            return True
    return False


def _unchanged(session: Session, history: History, entry: Entry) -> bool:
    study = history.spec.study
    assert study.assign is not None
    parts: dict[str, Any] = {"assign": study.assign}
    if not study.assign.units:
        if study.pin.design or entry.run.spec.get("pin", {}).get("design") or not study.design:
            return False
        parts["design"] = study.design
    files = {name: made for name, made in session.made.items() if name.split(".")[0] in parts}
    for part, section in parts.items():
        keys = type(section).model_fields.keys() - {"planning", "factorial", "units", "candidates"}
        keys -= {"goal", "reduce"}  # they only analyse the responses
        if not getattr(section, "power", None):  # then these only describe the design
            keys -= {"effect_size", "difference"}
            keys -= set() if getattr(section, "planning_alpha", None) else {"alpha"}
        if not same_settings(entry, history, part, keys):
            return False
    drawn = bool(entry.record(DRAWS)) == bool(study.assign.draws)
    return drawn and all(_same_file(entry, name, made) for name, made in files.items())


def _same_file(entry: Entry, name: str, now: Artifact) -> bool:
    """Whether a file has the same cells or the same bytes, which releases may read differently."""
    if entry.content(name) in (None, now.content):
        return entry.content(name) is not None
    with suppress(OptrialError):
        old = entry.artifact(name).manifest["parameters"]
        new = now.manifest["parameters"]
        return all(old.get(key) == new.get(key) for key in ("file", "reading", "without"))
    return False


def same_ids(now: Artifact, then: Artifact) -> bool:
    """Whether two `assign.ingest` artifacts have the same unique ids, in any order."""
    from optrial.tables.units import id_index

    new, old = (id_index(load_labels(model).ids) for model in (now, then))
    return bool(new.is_unique and new.sort_values().equals(old.sort_values()))


def same_order(now: Artifact, then: Artifact) -> bool:
    """Whether two `assign.ingest` artifacts have the same ids in the same order."""
    from optrial.tables.units import id_index

    return bool(id_index(load_labels(now).ids).equals(id_index(load_labels(then).ids)))


def same_units(now: Artifact, then: Artifact, reread: bool) -> bool:
    """Whether two `assign.ingest` artifacts have the same covariates, groups and fixed arms.

    They must have the same ids in the same order. If the table was `reread` under a correction, the
    covariates need only agree in single precision.
    """
    import numpy as np

    new = load_problem(now)
    old = load_problem(then)
    pairs = [(getattr(new, name), getattr(old, name)) for name in ("group", "stratum", "fixed")]
    pairs.append((load_labels(now).present, load_labels(then).present))
    margin = 1e-6 * np.abs(old.matrix).max(axis=0) if reread else 0.0
    return (
        all(np.array_equal(*pair) for pair in pairs)
        and new.matrix.shape == old.matrix.shape
        and np.allclose(new.matrix, old.matrix, rtol=1e-12, atol=margin)
    )
