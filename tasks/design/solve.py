"""The exact design."""

from dataclasses import replace
from typing import TYPE_CHECKING

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_interactions, load_problem
from optrial.tasks.design.precompute import load_start
from optrial.tasks.design.proof import replay_in_full, with_proof
from optrial.tasks.stage import spent, stage

if TYPE_CHECKING:
    from optrial.design.core.result import ExactDesign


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
    """Search for the design. Only a problem on a list has a `start`."""
    import pandas as pd

    from optrial.design.core.proof import RefutedError
    from optrial.design.steps.solve.search import search
    from optrial.report.frames import history_frame

    intervals = bounds and {name: bounds.load(name) for name in bounds.manifest["objects"]}
    before = spent(start, bounds)
    try:
        design, mps = search(
            monitor,
            spec,
            load_problem(model),
            start=load_start(start) if start else None,
            intervals=intervals or None,
            interactions=load_interactions(model),
            spent=before,
            seed=seed,
            patient=patient,
        )
    except RefutedError as error:  # the test stage refuses, once it has replayed the proof
        return with_proof(Output(facts={"infeasible": str(error)}), error.proof)
    output = Output(
        objects={"solution": replace(design, proof=None)},
        tables={
            "_history": history_frame(monitor, start.table("_history") if start else None, before)
        },
        notes={"time_limit": spec.time_limit, "proven": design.status == "optimal"},
    )
    if mps:
        output.tables["design"] = pd.DataFrame({"text": [mps]})
        output.exports = ["design.mps"]
    return with_proof(output, design.proof, design.bound)


def load_solution(solved: Artifact) -> "ExactDesign":
    """The design that the stage found, without its proof."""
    from optrial.design.core.certificate.prior import PriorCertificate
    from optrial.design.core.certificate.region import RegionCertificate
    from optrial.design.core.result import ExactDesign, StoredPointDesign

    found: ExactDesign = solved.load(
        "solution", ExactDesign, StoredPointDesign, RegionCertificate, PriorCertificate
    )
    return found
