"""Rechecking the design. Its table has one row a run, for `assign`."""

from dataclasses import replace

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_setup
from optrial.tasks.design.precompute import load_start
from optrial.tasks.design.proof import load_proof
from optrial.tasks.design.solve import load_solution
from optrial.tasks.ingest import table_output
from optrial.tasks.stage import stage


@stage("design.test", recheck=True, reported=True, shown="design")
def test(
    monitor: Monitor, *, model: Artifact, solved: Artifact, start: Artifact | None = None
) -> Output:
    """Verify the design, or refuse a problem that has none."""
    from optrial.design.steps.solve.infeasible import refuse_design
    from optrial.design.steps.solve.verify import verify_design

    setup = load_setup(model)
    proof = load_proof(solved, setup.problem.candidates)
    if "infeasible" in solved.facts:
        refuse_design(setup, solved.facts["infeasible"], proof)
    found = replace(load_solution(solved), proof=proof)
    result, table, units, _ = verify_design(
        monitor, setup, load_start(start) if start else None, found
    )
    output = table_output(units)
    output.facts["result"] = result
    output.tables["design"] = table
    output.exports = ["design.parquet", "design.csv"]
    return output
