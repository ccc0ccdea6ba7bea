"""The estimate and its interval."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.plan import load_plan


@stage(
    "variance.estimate",
    keys=("variance_estimator", "missing_outcomes", "level"),
    recheck=True,
    reported=True,
)
def estimate(
    monitor: Monitor,
    /,
    *,
    observed: Artifact,
    variance_estimator: str,
    missing_outcomes: str,
    level: float,
    **planned: Artifact,
) -> Output:
    from optrial.variance.steps.analyse import analyse

    plan, table = load_plan(**planned), observed.table("observed")
    treated, outcomes = table["treated"].to_numpy(), table["outcome"].to_numpy()
    result = analyse(monitor, plan, treated, outcomes, variance_estimator, missing_outcomes, level)
    return Output(facts={"result": result})
