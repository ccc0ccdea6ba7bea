"""The exact design."""

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.design.precompute import load_start
from optrial.tasks.stage import spent, stage

KEYS = ("method", "solver", "formulation", "write_mps", "time_limit")


@stage("design.solve", stoppable=True)
def solve(
    monitor: Monitor,
    *,
    spec: DesignSpec,
    model: Artifact,
    start: Artifact,
    bounds: Artifact | None,
    seed: int,
) -> Output:
    import pandas as pd

    from optrial.design.core.solve import Method, formulate, solve_design
    from optrial.report.frames import history_frame

    problem, begun, output, milp = load_problem(model), load_start(start), Output(), None
    method = Method.named(spec.method, spec.solver, spec.formulation)
    monitor.restart(spec.time_limit - spent(start, bounds))
    if bounds and begun.counts is not None and problem.runs:
        low, high = bounds.load("user" if method.printed else "whitened")
        milp = formulate(problem, begun.counts, method, low, high, monitor)
    if milp and spec.write_mps:
        with monitor.paused():
            from optrial.numerics.mip.scip import as_mps

            output.tables["design"] = pd.DataFrame({"text": [as_mps(milp.program)]})
            output.exports.append("design.mps")
    output.objects["solution"] = solve_design(
        problem, begun, method, stream(seed, "design"), monitor, milp
    )
    output.tables["_history"] = history_frame(
        monitor, start.table("_history"), spent(start, bounds)
    )
    return output
