"""The exact design."""

from dataclasses import replace
from typing import TYPE_CHECKING

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_interactions, load_layout, load_problem
from optrial.tasks.design.precompute import load_start
from optrial.tasks.design.proof import replay_in_full, with_proof
from optrial.tasks.stage import spent, stage

if TYPE_CHECKING:
    from optrial.design.core.result import Placement, Solution


@stage(
    "design.solve",
    keys=("method", "solver", "formulation", "write_mps", "time_limit"),
    solves=True,
    recheck=replay_in_full,
    reported=True,
    history="design_history.parquet",
)
def solve(
    monitor: Monitor,
    *,
    spec: DesignSpec,
    model: Artifact,
    start: Artifact | None,
    bounds: Artifact | None,
    seed: int,
    patient: bool,
) -> Output:
    """A layout has no `start`: its whole search is here."""
    import pandas as pd

    from optrial.design.core.proof import RefutedError
    from optrial.design.steps.solve.search import place, search
    from optrial.report.frames import history_frame

    problem = load_problem(model)
    interactions = load_interactions(model)
    if layout := load_layout(model, problem):
        try:
            placement = place(monitor, spec, layout, interactions, patient, seed)
        except RefutedError as error:  # the test stage knows enough to say why
            return Output(facts={"infeasible": str(error)})
        return Output(
            objects={"solution": placement},
            tables={"_history": history_frame(monitor)},
            notes={"time_limit": spec.time_limit, "proven": placement.stopped == "proven"},
        )
    assert start is not None
    intervals = bounds and {name: bounds.load(name) for name in bounds.manifest["objects"]}
    before = spent(start, bounds)
    try:
        solution, mps = search(
            monitor,
            spec,
            problem,
            load_start(start),
            intervals or None,
            before,
            seed,
            patient,
            interactions,
        )
    except RefutedError as error:  # the test stage refuses, once it has replayed the proof
        return with_proof(Output(facts={"infeasible": str(error)}), error.proof)
    output = Output(
        objects={"solution": replace(solution, proof=None)},
        tables={"_history": history_frame(monitor, start.table("_history"), before)},
        notes={"time_limit": spec.time_limit, "proven": solution.status == "optimal"},
    )
    if mps:
        output.tables["design"] = pd.DataFrame({"text": [mps]})
        output.exports = ["design.mps"]
    return with_proof(output, solution.proof, solution.bound)


def load_solution(solved: Artifact) -> "Solution | Placement":
    from optrial.design.core.certificate.prior import StackedCertificate
    from optrial.design.core.certificate.region import RegionCertificate
    from optrial.design.core.result import Placement, Solution

    found: Solution | Placement = solved.load(
        "solution", Solution, Placement, RegionCertificate, StackedCertificate
    )
    return found
