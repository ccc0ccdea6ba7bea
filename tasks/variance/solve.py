"""The variance bound."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.tasks.variance.precompute import load_moments
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.core.results import Claim

KEYS = ("bound", "objective", "sigma", "solver", "time_limit")


@stage("variance.solve", stoppable=True)
def solve(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    moments: Artifact,
    model: Artifact,
    given: Artifact | None,
    target: Artifact | None,
) -> Output:
    from optrial.variance.core.bound.solve import find_bound
    from optrial.variance.steps.objective import build_objective, symmetric_matrix

    known = load_moments(moments)
    own, aim = (
        symmetric_matrix(load_table(file), len(known.joint), f"variance.{key}", monitor.warn)
        if file
        else None
        for file, key in ((given, "bound_file"), (target, "target_file"))
    )
    objective = build_objective(
        spec, model.load("covariates"), known.kept, 2, model.load("guesses"), aim
    )
    ids = moments.table("exposures")["id"].tolist()
    monitor.restart(spec.time_limit)
    bound, claim = find_bound(
        known, ids, spec.bound, objective, spec.solver, monitor, model.load("weights"), own
    )
    return Output(objects={"claim": claim}, matrices={"bound": bound}, exports=["bound.parquet"])


def load_claim(solved: Artifact) -> "Claim":
    from optrial.variance.core.objective import Norm, Objective
    from optrial.variance.core.results import Claim, Evidence

    claim: Claim = solved.load("claim", Claim, Objective, Norm, Evidence)
    return claim
