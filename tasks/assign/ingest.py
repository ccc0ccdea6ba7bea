"""The units' model matrix and the limits on the counts."""

from typing import TYPE_CHECKING

from optrial.assign.spec import AssignSpec
from optrial.assign.steps.luck import Luck
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import file_stage, load_table
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.assign.core.arms.problem import AnyProblem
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
    rounding: Luck | None,
) -> Output:
    """`rounding` is given for a wave that has a share and no draws."""
    from optrial.assign.steps.prepare import prepare_assignment
    from optrial.assign.steps.unoptimised import has_no_value

    arms = dict(earlier.table("rows")[["id", "arm"]].to_numpy()) if earlier else {}
    problem, labels = prepare_assignment(spec, load_table(units), arms, monitor.warn, drawn_wave)
    if rounding:
        from optrial.assign.steps.waves import with_rounded_share

        problem = with_rounded_share(problem, labels, rounding)
    facts = {"unoptimised": True} if arms and has_no_value(problem) else {}
    return Output(facts=facts, objects={"problem": problem, "labels": labels})


def load_problem(model: Artifact) -> "AnyProblem":
    from optrial.assign.core.arms.problem import ArmsProblem
    from optrial.assign.core.problem import PartitionProblem

    problem: AnyProblem = model.load("problem", PartitionProblem, ArmsProblem)
    return problem


def load_labels(model: Artifact) -> "UnitLabels":
    from optrial.assign.steps.prepare import UnitLabels

    labels: UnitLabels = model.load("labels", UnitLabels)
    return labels


def load_enrolment(model: Artifact | None) -> "Enrolment | None":
    if model and "enrolment" in model.manifest["objects"]:
        from optrial.tables.units import Enrolment

        picked: Enrolment = model.load("enrolment", Enrolment)
        return picked
    if model is None:
        return None
    from optrial.assign.steps.prepare import enrolment_of

    return enrolment_of(load_problem(model), load_labels(model))
