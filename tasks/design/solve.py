"""The exact design."""

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.design.precompute import load_start
from optrial.tasks.stage import spent, stage


@stage(
    "design.solve",
    keys=("method", "solver", "formulation", "write_mps", "time_limit"),
    solves=True,
    reported=True,
    history="design_history.parquet",
)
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

    from optrial.design.steps.search import search
    from optrial.report.frames import history_frame

    intervals = bounds and {name: bounds.load(name) for name in bounds.manifest["objects"]}
    before = spent(start, bounds)
    solution, mps = search(
        monitor, spec, load_problem(model), load_start(start), intervals or None, before, seed
    )
    output = Output(
        objects={"solution": solution},
        tables={"_history": history_frame(monitor, start.table("_history"), before)},
        notes={"time_limit": spec.time_limit, "proven": solution.status == "optimal"},
    )
    if mps:
        output.tables["design"], output.exports = pd.DataFrame({"text": [mps]}), ["design.mps"]
    return output
