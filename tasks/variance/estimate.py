"""The estimate and its interval."""

from collections.abc import Sequence

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.model import load_model
from optrial.tasks.variance.observed import load_observed
from optrial.tasks.variance.plan import load_plans


@stage(
    "variance.estimate",
    keys=(
        *("variance_estimator", "missing_outcomes", "level", "measure", "horizon", "comparisons"),
        *("planned_units", "planned_events", "randomization_test"),
    ),
    recheck=True,
    reported=True,
    shown="effects",
)
def estimate(
    monitor: Monitor,
    /,
    *,
    observed: Artifact,
    variance_estimator: str,
    missing_outcomes: str,
    level: float,
    seed: int = 0,
    asked: Artifact | None = None,
    measure: Sequence[str] = ("difference",),
    horizon: float | None = None,
    comparisons: dict[str, dict[str, float]] | None = None,
    planned_size: int | None = None,
    randomization_test: bool = True,
    **planned: Artifact,
) -> Output:
    """Estimates every effect, and writes effects.csv and the tables that describe the arms.

    `planned_size` is `planned_units` or `planned_events`. `planned` is as for `load_plans`.
    """
    import pandas as pd

    from optrial.formulas.model_matrix import Levels
    from optrial.variance.steps.effects import AnalysisSettings, analyse
    from optrial.variance.steps.heterogeneity import Heterogeneity

    effects = analyse(
        monitor,
        load_plans(planned),
        load_observed(observed),
        asked.load("questions", Heterogeneity, Levels) if asked else Heterogeneity(),
        AnalysisSettings(
            variance_estimator=variance_estimator,
            missing_outcomes=missing_outcomes,
            level=level,
            measures=measure,
            horizon=horizon,
            comparisons=comparisons or {},
            planned=planned_size,
            randomization_test=randomization_test,
        ),
        load_model(planned["model"]).levels or [],
    )
    output = Output(
        facts={"result": effects.result},
        tables={"effects": effects.table(seed), "participants": pd.DataFrame(effects.participants)},
        exports=["effects.csv", "effects.parquet", "participants.csv"],
    )
    if (curves := effects.survival) is not None:
        output.tables["survival"] = curves
        output.exports.append("survival.csv")
    return output
