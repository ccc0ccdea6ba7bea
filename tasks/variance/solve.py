"""The variance bound."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.tasks.variance.model import load_model
from optrial.tasks.variance.precompute import load_moments
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.core.bounds.results import Claim


@stage("variance.solve", keys=("bound", "objective", "sigma", "solver", "time_limit"), solves=True)
def solve(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    moments: Artifact,
    model: Artifact,
    given: Artifact | None,
    target: Artifact | None,
) -> Output:
    """Finds the dense bound, or accepts the one that is `given`."""
    from optrial.variance.steps.bound import choose_bound
    from optrial.variance.steps.objective import symmetric_matrix

    known = load_moments(moments)
    supplied, aim = (
        symmetric_matrix(load_table(file), len(known.joint), f"variance.{key}", monitor.warn)
        if file
        else None
        for file, key in ((given, "bound_file"), (target, "target_file"))
    )
    ids = moments.table("exposures")["id"].tolist()
    bound, claim = choose_bound(monitor, spec, known, ids, load_model(model), supplied, aim)
    return Output(
        objects={"claim": claim},
        matrices={"bound": bound},
        exports=["bound.parquet"],
        notes={
            "time_limit": spec.time_limit,
            "proven": claim.gap is None or claim.status == "optimal",
        },
    )


def load_claim(solved: Artifact) -> "Claim":
    """What `solve` claimed of its bound."""
    from optrial.variance.core.bounds.objective import Norm, Objective
    from optrial.variance.core.bounds.results import Claim, DualCertificate

    claim: Claim = solved.load("claim", Claim, Objective, Norm, DualCertificate)
    return claim
