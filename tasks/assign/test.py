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
    seed: int,
    bounds: Artifact | None = None,
    solved: Artifact | None = None,
    drawn: Artifact | None = None,
    earlier: Artifact | None = None,
    allocated: Artifact | None = None,
) -> Output:
    """Without `bounds` and `solved`, the wave was only randomized."""
    from optrial.assign.core.arms.problem import ArmsProblem
    from optrial.assign.core.results import Partition
    from optrial.assign.steps.describe import unit_map
    from optrial.assign.steps.judge import judge
    from optrial.assign.steps.unoptimised import judge_unoptimised

    problem = load_problem(model)
    table = units.table("table")
    labels = load_labels(model)
    draws = load_draws(drawn) if drawn else None
    rows = earlier.table("rows") if earlier else None
    if bounds and solved:
        best = solved.load("partition", Partition)
        judged = judge(
            monitor, table, problem, labels, load_relaxations(bounds), best, draws, seed, rows
        )
    else:
        assert isinstance(problem, ArmsProblem)
        arms = allocated.table("allocated") if allocated else None
        judged = judge_unoptimised(monitor, table, problem, labels, draws, arms, rows, seed)
    output = Output(
        facts={"result": judged.result},
        tables={"assignment": judged.assignment, "units": judged.units},
        exports=["assignment.parquet", "assignment.csv", "units.parquet", "units.csv"],
    )
    if judged.balance is not None:
        output.tables |= {"balance": judged.balance, "map": unit_map(problem)}
        output.exports.append("balance.csv")
    return output
