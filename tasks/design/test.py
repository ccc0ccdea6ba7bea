"""Rechecking the design. Its table has one row a run, for `assign`."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.design.precompute import load_start
from optrial.tasks.ingest import table_output
from optrial.tasks.stage import stage


@stage("design.test", recheck=True, reported=True, shown="design")
def test(monitor: Monitor, *, model: Artifact, start: Artifact, solved: Artifact) -> Output:
    import numpy as np

    from optrial.design.core.results import Solution
    from optrial.design.steps.judge import judge

    setup = load_setup(model)
    result, table, counts = judge(
        monitor, setup, load_start(start), solved.load("solution", Solution)
    )
    output = table_output(setup.points.rows(np.repeat(np.arange(len(counts)), counts)))
    output.facts["result"], output.tables["design"] = result, table
    output.exports = ["design.parquet", "design.csv"]
    return output
