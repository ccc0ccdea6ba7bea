"""Intervals for the optimal design's covariance, which the MILP is built on."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.design.precompute import load_start
from optrial.tasks.stage import spent, stage


@stage("design.precompute.covariance_bounds", keys=("covariance_bounds",), solves=True)
def covariance_bounds(
    monitor: Monitor, *, model: Artifact, start: Artifact, solver: str, time_limit: float
) -> Output:
    from optrial.design.steps.describe import bounds_table
    from optrial.design.steps.search import bound_covariance

    left = time_limit - spent(start)
    found = bound_covariance(monitor, load_problem(model), load_start(start), solver, left)
    if found is None:
        return Output()
    return Output(
        objects=dict(found.intervals),
        tables={"covariance_bounds": bounds_table(found.by_source, model.load("terms"))},
        exports=["covariance_bounds.parquet", "covariance_bounds.csv"],
    )
