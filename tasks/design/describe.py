"""The run sheet, and the design's standard errors, criteria and slacks."""

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.stage import stage

_PLOTTED_CANDIDATES = 4000


@stage("design.describe", keys=("effect_size",), stoppable=True, recheck=True, reported=True)
def describe(
    monitor: Monitor,
    *,
    model: Artifact,
    solved: Artifact,
    seed: int,
    effect_size: float,
    gaussian: bool,
    seconds: float,
) -> Output:
    """`seconds` is the time for bounding the efficiency under each criterion."""
    from optrial.design.core.results import Solution
    from optrial.design.steps.describe import (
        covariance_table,
        criteria_table,
        prediction_curve,
        run_sheet,
        slack_table,
        term_table,
    )

    setup, counts = load_setup(model), solved.load("solution", Solution).counts
    monitor.restart(seconds)
    criteria = criteria_table(setup, counts, stream(seed, "criteria"), monitor)
    points = setup.points.frame[setup.labels.factors].iloc[: len(counts)]
    return Output(
        facts={
            "effect_size": effect_size,
            "result": {"criteria": dict(zip(criteria.criterion, criteria.value, strict=True))},
        },
        tables={
            "run_sheet": run_sheet(setup, counts, stream(seed, "order"), monitor.warn),
            "terms": term_table(setup, counts, effect_size, gaussian),
            "criteria": criteria,
            "slacks": slack_table(setup, counts),
            "prediction": prediction_curve(setup, counts),
            "candidates": points.sample(min(len(points), _PLOTTED_CANDIDATES), random_state=0),
        },
        matrices={"covariance": covariance_table(setup, counts).to_numpy()},
        exports=["run_sheet.csv", "terms.csv", "criteria.csv"],
    )
