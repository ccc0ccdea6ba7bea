"""Rechecking the assignment and its bounds, and setting it beside random assignment."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.draws import load_draws
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.assign.precompute import load_bounds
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
    """Recheck the assignment and write its tables. Without `bounds` and `solved`, the wave was
    randomized without a search."""
    from optrial.assign.core.results import Allocation
    from optrial.assign.steps.describe import unit_map
    from optrial.assign.steps.verify import verify
    from optrial.assign.steps.without_search import verify_without_search

    problem = load_problem(model)
    table = units.table("table")
    labels = load_labels(model)
    draws = load_draws(drawn) if drawn else None
    rows = earlier.table("rows") if earlier else None
    if bounds and solved:
        best = solved.load("partition", Allocation)
        verified = verify(
            monitor, table, problem, labels, load_bounds(bounds), best, draws, seed, rows
        )
    else:
        arms = allocated.table("allocated") if allocated else None
        verified = verify_without_search(monitor, table, problem, labels, draws, arms, rows, seed)
    output = Output(
        facts={"result": verified.result},
        tables={"assignment": verified.assignment, "units": verified.units},
        exports=["assignment.parquet", "assignment.csv", "units.parquet", "units.csv"],
    )
    if verified.balance is not None:
        output.tables |= {"balance": verified.balance, "map": unit_map(problem)}
        output.exports.append("balance.csv")
    return output
