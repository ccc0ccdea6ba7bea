"""The randomized design. It does not depend on the clock, nor on the best assignment."""

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.stage import stage


@stage("assign.solve.draws", stoppable=True)
def draws(
    monitor: Monitor, *, model: Artifact, count: int, min_probability: float | None, seed: int
) -> Output:
    from optrial.assign.core.search.draws import randomize
    from optrial.assign.steps.describe import draws_table

    problem = load_problem(model)
    monitor.restart()
    drawn = randomize(problem, count, min_probability, stream(seed, "draws"), monitor)
    table = draws_table(problem, load_labels(model), drawn)
    return Output(
        facts={"picked": drawn.picked},
        objects={"draws": drawn},
        tables={"draws": table},
        exports=["draws.parquet"],
    )
