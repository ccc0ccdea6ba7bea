"""The estimate and its interval."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.model import load_model
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim

if TYPE_CHECKING:
    from optrial.variance.steps.analyse import Plan


@stage(
    "variance.estimate",
    keys=("variance_estimator", "missing_outcomes", "level"),
    recheck=True,
    reported=True,
)
def estimate(
    monitor: Monitor,
    *,
    experiment: Artifact,
    model: Artifact,
    moments: Artifact,
    solved: Artifact,
    observed: Artifact,
    variance_estimator: str,
    missing_outcomes: str,
    level: float,
) -> Output:
    from optrial.variance.steps.analyse import analyse

    plan, table = load_plan(experiment, model, moments, solved), observed.table("observed")
    treated, outcomes = table["treated"].to_numpy(), table["outcome"].to_numpy()
    result = analyse(monitor, plan, treated, outcomes, variance_estimator, missing_outcomes, level)
    return Output(facts={"result": result})


def load_plan(experiment: Artifact, model: Artifact, moments: Artifact, solved: Artifact) -> "Plan":
    from optrial.variance.steps.analyse import Plan
    from optrial.variance.steps.declare import with_model

    design = with_model(load_experiment(experiment), load_model(model))
    return Plan(design, load_moments(moments), load_claim(solved).kind, solved.matrix("bound"))
