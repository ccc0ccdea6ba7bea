"""Rechecking the design. Its table has one row a run, for `assign`."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.design.precompute import load_start
from optrial.tasks.design.solve import load_solution
from optrial.tasks.ingest import table_output
from optrial.tasks.stage import stage


@stage("design.test", recheck=True, reported=True, shown="design")
def test(
    monitor: Monitor, *, model: Artifact, solved: Artifact, start: Artifact | None = None
) -> Output:
    from optrial.design.steps.judge import judge

    result, table, units, _ = judge(
        monitor, load_setup(model), load_start(start) if start else None, load_solution(solved)
    )
    output = table_output(units)
    output.facts["result"], output.tables["design"] = result, table
    output.exports = ["design.parquet", "design.csv"]
    return output
