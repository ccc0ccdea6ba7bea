"""The best assignment, with the history of its value and bound."""

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_problem
from optrial.tasks.assign.precompute import load_relaxations
from optrial.tasks.stage import spent, stage


@stage("assign.solve", stoppable=True)
def solve(
    monitor: Monitor,
    *,
    model: Artifact,
    bounds: Artifact,
    method: str,
    solver: str,
    seed: int,
    time_limit: float,
) -> Output:
    from optrial.assign.core.solve import solve_partition
    from optrial.report.frames import history_frame

    problem, relaxations = load_problem(model), load_relaxations(bounds)
    monitor.restart(time_limit - spent(bounds))
    found = solve_partition(problem, relaxations, method, solver, stream(seed, "assign"), monitor)
    history = history_frame(monitor, bounds.table("_history"), spent(bounds))
    return Output(objects={"partition": found}, tables={"_history": history})
