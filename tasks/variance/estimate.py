"""The estimate and its interval."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.model import load_model
from optrial.tasks.variance.observed import outcome_columns
from optrial.tasks.variance.plan import load_plans


@stage(
    "variance.estimate",
    keys=("variance_estimator", "missing_outcomes", "level"),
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
    **planned: Artifact,
) -> Output:
    """Estimates every effect, and writes effects.csv. `planned` is as for `load_plans`."""
    from optrial.formulas.model_matrix import Levels
    from optrial.variance.steps.effects import AnalysisSettings, analyse
    from optrial.variance.steps.heterogeneity import Heterogeneity

    table = observed.table("observed")
    names = observed.facts.get("outcomes", ["outcome"])
    columns = zip(names, outcome_columns(len(names)), strict=True)
    effects = analyse(
        monitor,
        load_plans(planned),
        table["treated"].to_numpy(),
        {name: table[column].to_numpy() for name, column in columns},
        asked.load("questions", Heterogeneity, Levels) if asked else Heterogeneity(),
        AnalysisSettings(variance_estimator, missing_outcomes, level),
        load_model(planned["model"]).levels or [],
    )
    return Output(
        facts={"result": effects.result},
        tables={"effects": effects.table(seed)},
        exports=["effects.csv", "effects.parquet"],
    )
