"""The randomized design. It does not depend on the clock, nor on the best assignment."""

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.stage import stage


@stage("assign.solve.draws", keys=("draws", "min_probability"), solves=True)
def draws(monitor: Monitor, *, spec: AssignSpec, model: Artifact, seed: int) -> Output:
    from optrial.assign.steps.describe import draws_table
    from optrial.assign.steps.search import draw

    problem = load_problem(model)
    drawn = draw(monitor, spec, problem, seed)
    table = draws_table(problem, load_labels(model), drawn)
    return Output(
        facts={"picked": drawn.picked},
        objects={"draws": drawn},
        tables={"draws": table},
        exports=["draws.parquet"],
    )
