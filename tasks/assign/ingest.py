"""The units' model matrix and the limits on the counts."""

from typing import TYPE_CHECKING

from optrial.assign.spec import AssignSpec
from optrial.assign.steps.seed import Seed
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import file_stage, load_table
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.assign.core.problem import AssignmentProblem
    from optrial.assign.steps.prepare import UnitLabels
    from optrial.tables.units import Enrolment

_KEYS = (
    *("id", "model", "missing", "max_treated", "treated", "treated_share", "strata", "clusters"),
    *("assigned", "keep_earlier", "where", "arms", "block_sizes"),
)

units_file = file_stage("assign.ingest.units", "units")


@stage("assign.ingest", keys=_KEYS)
def ingest(
    monitor: Monitor,
    *,
    spec: AssignSpec,
    units: Artifact,
    earlier: Artifact | None,
    drawn_wave: bool,
    rounding: Seed | None,
) -> Output:
    """Build the problem. `rounding` is the seed that rounds a wave's share, if it has no draws."""
    from optrial.assign.steps.prepare import prepare_assignment
    from optrial.assign.steps.without_search import no_assignment_is_estimable

    arms = dict(earlier.table("rows")[["id", "arm"]].to_numpy()) if earlier else {}
    problem, labels = prepare_assignment(spec, load_table(units), arms, monitor.warn, drawn_wave)
    if rounding:
        from optrial.assign.steps.waves import with_rounded_share

        problem = with_rounded_share(problem, labels, rounding)
    facts = {"unoptimised": True} if arms and no_assignment_is_estimable(problem) else {}
    return Output(facts=facts, objects={"problem": problem, "labels": labels})


def load_problem(model: Artifact) -> "AssignmentProblem":
    """The problem that the stage `ingest` stored, in this release or an earlier one."""
    from optrial.assign.core.problem import AssignmentProblem
    from optrial.assign.core.stored import StoredRatios, StoredTreatedLimits, as_problem

    return as_problem(model.load("problem", AssignmentProblem, StoredTreatedLimits, StoredRatios))


def load_labels(model: Artifact) -> "UnitLabels":
    """The units' labels that the stage `ingest` stored."""
    from optrial.assign.steps.prepare import UnitLabels

    labels: UnitLabels = model.load("labels", UnitLabels)
    return labels


def load_enrolment(model: Artifact | None) -> "Enrolment | None":
    """The units of an analysis: those that were assigned, or those that `variance.where` picked."""
    if model and "enrolment" in model.manifest["objects"]:
        from optrial.tables.units import Enrolment

        picked: Enrolment = model.load("enrolment", Enrolment)
        return picked
    if model is None:
        return None
    from optrial.assign.steps.prepare import enrolment_of

    return enrolment_of(load_problem(model), load_labels(model))
