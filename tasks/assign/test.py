"""Rechecking the assignment and its bounds, and setting it beside random assignment."""

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.assign.precompute import load_relaxations
from optrial.tasks.stage import stage


@stage("assign.test")
def test(
    monitor: Monitor,
    *,
    units: Artifact,
    model: Artifact,
    bounds: Artifact,
    solved: Artifact,
    seed: int,
    drawn: Artifact | None = None,
) -> Output:
    from optrial.assign.check.recheck import recheck_partition
    from optrial.assign.core.diagnostics import compare_with_chance
    from optrial.assign.core.results import Partition, Randomized
    from optrial.assign.steps.describe import (
        assignment_result,
        assignment_table,
        balance_table,
        unit_map,
        unit_table,
    )

    problem, labels = load_problem(model), load_labels(model)
    best = solved.load("partition", Partition)
    draws = drawn.load("draws", Randomized) if drawn else None
    checks = recheck_partition(problem, best, load_relaxations(bounds), draws)
    found = best if draws is None else draws.realised(problem, best)
    chance = compare_with_chance(problem, found.treated, found.value, stream(seed, "chance"))
    return Output(
        facts={"result": assignment_result(problem, best, draws, chance) | {"checks": checks}},
        tables={
            "assignment": assignment_table(
                units.table("table"), problem, labels, found.treated, draws, monitor.warn
            ),
            "units": unit_table(problem, labels, found.treated, chance),
            "balance": balance_table(labels, chance),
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
