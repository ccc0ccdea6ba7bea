"""Rechecking the design, and handing its rows on to `assign`."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.design.precompute import load_start
from optrial.tasks.ingest import load_table, table_output
from optrial.tasks.stage import stage


@stage("design.test")
def test(monitor: Monitor, *, model: Artifact, start: Artifact, solved: Artifact) -> Output:
    import numpy as np

    from optrial.design.check.recheck import recheck_design
    from optrial.design.core.results import Solution
    from optrial.design.steps.describe import design_result, design_table, point_counts

    setup, solution = load_setup(model), solved.load("solution", Solution)
    checks = recheck_design(setup.problem, solution, load_start(start).approximate)
    counts = point_counts(setup, solution.counts)
    output = table_output(setup.points.rows(np.repeat(np.arange(len(counts)), counts)))
    output.facts["result"] = design_result(setup, solution) | {"checks": checks}
    output.tables["design"] = design_table(setup, solution.counts, monitor.warn)
    output.exports = ["design.parquet", "design.csv"]
    return output


@stage("assign.ingest.units")
def enrolled(monitor: Monitor, *, tested: Artifact) -> Output:
    """The chosen rows alone, so that a new bound on the same design does not reach `assign`."""
    return table_output(load_table(tested))
