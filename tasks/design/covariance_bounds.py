"""Intervals for the optimal design's covariance, which the MILP is built on."""

from typing import Any

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.design.precompute import load_start
from optrial.tasks.stage import spent, stage


def _within_the_bounds(
    monitor: Monitor, stored: Artifact, *, model: Artifact, start: Artifact, **_: Any
) -> Output:
    """Recheck stored bounds. They depend on a solver and the clock, so they are not recomputed.
    But each must hold the starting design's covariance, and the tightest must be those that the
    MILP was given.
    """
    if not stored.has("covariance_bounds"):
        return Output()
    from optrial.design.check.recheck import recheck_covariance_bounds

    table = stored.table("covariance_bounds")
    counts = load_start(start).counts
    low, high = [table[end].to_numpy() for end in ("low", "high")]
    recheck_covariance_bounds(load_problem(model), counts, low, high, stored.load("user"))
    return Output()


@stage(
    "design.precompute.covariance_bounds",
    keys=("covariance_bounds",),
    solves=True,
    recheck=_within_the_bounds,
)
def covariance_bounds(
    monitor: Monitor, *, model: Artifact, start: Artifact, solver: str, time_limit: float
) -> Output:
    """Bound each covariance of any design that is as good as the start."""
    from optrial.design.steps.describe.figures import bounds_table
    from optrial.design.steps.solve.search import bound_covariance

    left = time_limit - spent(start)
    found = bound_covariance(monitor, load_problem(model), load_start(start), solver, left)
    if found is None:
        return Output()
    return Output(
        objects=dict(found.intervals),
        tables={"covariance_bounds": bounds_table(found.by_source, model.load("terms"))},
        exports=["covariance_bounds.parquet", "covariance_bounds.csv"],
    )
