"""Intervals for the optimal design's covariance, which the MILP is built on."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.design.precompute import load_start
from optrial.tasks.stage import spent, stage


@stage("design.precompute.covariance_bounds", stoppable=True)
def covariance_bounds(
    monitor: Monitor, *, model: Artifact, start: Artifact, solver: str, time_limit: float
) -> Output:
    from optrial.design.core.solve import Method, bound_covariance
    from optrial.design.steps.describe import bounds_table

    setup, counts = load_setup(model), load_start(start).counts
    if counts is None:  # fixed runs that break a constraint, which the solve stage reports
        return Output()
    monitor.restart((time_limit - spent(start)) / 2)
    shown, whitened = bound_covariance(setup.problem, counts, Method.named("milp", solver), monitor)
    return Output(
        objects={"user": (shown.low, shown.high), "whitened": (whitened.low, whitened.high)},
        tables={"covariance_bounds": bounds_table(shown, setup.labels.terms)},
        exports=["covariance_bounds.parquet", "covariance_bounds.csv"],
    )
