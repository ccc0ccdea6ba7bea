"""Not solving again when a shorter time limit was already enough."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from optrial.assign.spec import AssignSpec
from optrial.design.spec import DesignSpec
from optrial.store.artifact import Artifact
from optrial.store.runs import recent_manifests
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
    """`spec`, with an earlier run's shorter limit if more time cannot change that run's result.

    That is so if the result is proven, or if the clock never cut it short. `search` calls the
    stages that the limit governs. The solver's stage notes its `time_limit`.
    """
    notes = [found.get("notes", {}) for found in recent_manifests(session.store, solver_stage)]
    limits: set[float] = {note["time_limit"] for note in notes if "time_limit" in note}
    assert spec.time_limit is not None
    shorter: list[float] = [limit for limit in limits if limit < spec.time_limit]
    probe = Session(session.store, session.refresh, lambda message: None, probing=True)
    for limit in [spec.time_limit, *sorted(shorter, reverse=True)] if shorter else []:
        earlier = spec.model_copy(update={"time_limit": limit})
        found = [artifact for artifact in search(probe, earlier) if artifact]
        if PENDING in found:
            continue
        proven = all(artifact.notes.get("proven", True) for artifact in found)
        if limit == spec.time_limit or proven or not any(a.manifest["hurried"] for a in found):
            return earlier
    return spec
