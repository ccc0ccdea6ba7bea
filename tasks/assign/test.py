"""Rechecking the assignment and its bounds, and setting it beside random assignment."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.draws import load_draws
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.assign.precompute import load_relaxations
from optrial.tasks.stage import stage


@stage("assign.test", recheck=True, reported=True, shown="assignment")
def test(
    monitor: Monitor,
    *,
    units: Artifact,
    model: Artifact,
    bounds: Artifact,
    solved: Artifact,
    seed: int,
    drawn: Artifact | None = None,
    earlier: Artifact | None = None,
) -> Output:
    from optrial.assign.core.results import Partition
    from optrial.assign.steps.describe import unit_map
    from optrial.assign.steps.judge import judge

    problem = load_problem(model)
    judged = judge(
        monitor,
        units.table("table"),
        problem,
        load_labels(model),
        load_relaxations(bounds),
        solved.load("partition", Partition),
        load_draws(drawn) if drawn else None,
        seed,
        earlier.table("rows") if earlier else None,
    )
    return Output(
        facts={"result": judged.result},
        tables={
            "assignment": judged.assignment,
            "units": judged.units,
            "balance": judged.balance,
            "map": unit_map(problem),
        },
        exports=[
            "assignment.parquet",
            "assignment.csv",
            "units.parquet",
            "units.csv",
            "balance.csv",
        ],
    )
