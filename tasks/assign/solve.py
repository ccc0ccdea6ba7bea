"""The best assignment, with the history of its value and bound."""

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_problem
from optrial.tasks.assign.precompute import load_bounds
from optrial.tasks.stage import spent, stage


@stage(
    "assign.solve",
    keys=("method", "solver", "time_limit"),
    solves=True,
    reported=True,
    history="assign_history.parquet",
)
def solve(
    monitor: Monitor, *, spec: AssignSpec, model: Artifact, bounds: Artifact, seed: int
) -> Output:
    """Search for the best assignment, in the time that the bounds have left."""
    from optrial.assign.steps.search import search
    from optrial.report.frames import history_frame

    found = search(monitor, spec, load_problem(model), load_bounds(bounds), spent(bounds), seed)
    return Output(
        objects={"partition": found},
        tables={"_history": history_frame(monitor, bounds.table("_history"), spent(bounds))},
        notes={"time_limit": spec.time_limit, "proven": found.status == "optimal"},
    )
