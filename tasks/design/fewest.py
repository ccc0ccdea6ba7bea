"""The fewest runs that give every effect the power that is asked for."""

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import PROBLEM_KEYS
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage


@stage(
    "design.solve.runs",
    keys=(*PROBLEM_KEYS, "power", "effect_size", "difference", "alpha", "plan_for"),
    solves=True,
    reported=True,
)
def fewest(
    monitor: Monitor,
    *,
    spec: DesignSpec,
    candidates: Artifact | None,
    fixed: Artifact | None,
    seconds: float,
    seed: int,
) -> Output:
    """Search the numbers of runs for the least that reaches `power`."""
    from optrial.design.steps.solve.fewest import fewest_runs

    tables = [load_table(artifact) if artifact else None for artifact in (candidates, fixed)]
    runs, curve = fewest_runs(monitor, spec, tables[0], tables[1], seconds, seed)
    return Output(
        facts={"runs": runs, "power": spec.power},
        tables={"power_curve": curve},
        exports=["power_curve.csv"],
    )
