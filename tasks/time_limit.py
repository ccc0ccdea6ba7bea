"""Reusing a cached result when only the time limit was raised, and more time would not help."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from optrial.assign.spec import AssignSpec
from optrial.design.spec import DesignSpec
from optrial.runtime.outlook import DEFAULT_SECONDS
from optrial.store.artifact import Artifact
from optrial.store.runs import manifest_of
from optrial.tasks.session import Session
from optrial.tasks.stage import PENDING
from optrial.variance.spec import VarianceSpec

Limited = TypeVar("Limited", DesignSpec, AssignSpec, VarianceSpec)


def with_sufficient_limit(
    session: Session,
    spec: Limited,
    solver_stage: str,
    search: Callable[[Session, Limited], Sequence[Artifact | None]],
) -> Limited:
    """Return `spec` with an earlier run's shorter time limit, if that limit was enough.

    It was enough if the result is proven, or if the clock never cut it short. `search` calls the
    stages that the limit governs, and `solver_stage` names the one whose notes have the limit.
    """
    solved = {s.key: s for run in session.recent_runs for s in run.stages if s.name == solver_stage}
    notes = [manifest_of(session.store, record).get("notes", {}) for record in solved.values()]
    limits: set[float | None] = {note["time_limit"] for note in notes if "time_limit" in note}
    wanted = spec.time_limit or DEFAULT_SECONDS
    shorter: list[float] = sorted(
        (limit for limit in limits if limit and limit < wanted), reverse=True
    )
    # Without a limit a search stops soonest, so that counts as shorter than the same one given.
    frugal: list[None] = (
        [None] if None in limits and (spec.time_limit or 0) >= DEFAULT_SECONDS else []
    )
    probe = Session(session.store, session.refresh, lambda message: None, probing=True)
    for limit in [spec.time_limit, *shorter, *frugal] if shorter or frugal else []:
        earlier = spec.model_copy(update={"time_limit": limit})
        found = [artifact for artifact in search(probe, earlier) if artifact]
        if PENDING in found:
            continue
        proven = all(artifact.notes.get("proven", True) for artifact in found)
        if limit == spec.time_limit or proven or not any(a.manifest["hurried"] for a in found):
            return earlier
    return spec


def is_proven(
    session: Session, spec: Limited, search: Callable[[Session, Limited], Sequence[Artifact | None]]
) -> bool:
    """Whether the store has the stages of `search`, and they end in a proof."""
    probe = Session(session.store, session.refresh, lambda message: None, probing=True)
    found = [artifact for artifact in search(probe, spec) if artifact]
    return PENDING not in found and all(artifact.notes.get("proven", True) for artifact in found)
