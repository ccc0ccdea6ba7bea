"""The search for a certificate of admissibility, or for a dominating bound."""

from dataclasses import replace
from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim

if TYPE_CHECKING:
    from optrial.variance.core.bounds.results import AdmissibilityTest


@stage("variance.solve.admissibility", solves=True)
def admissibility(
    monitor: Monitor, *, moments: Artifact, solved: Artifact, time_limit: float
) -> Output:
    """Tests the bound's admissibility, and stores any bound that dominates it."""
    from optrial.variance.steps.bound import assess_admissibility

    known = load_moments(moments)
    bound = solved.matrix("bound")
    hint = load_claim(solved).multipliers
    verdict = assess_admissibility(
        monitor, known.covariance, bound, known.unobservable, hint, time_limit
    )
    output = Output(
        objects={"verdict": replace(verdict, dominating=None)},
        notes={"proven": verdict.admissible is not None},
    )
    if verdict.dominating is not None:
        output.matrices["dominating_bound"] = verdict.dominating
        output.exports.append("dominating_bound.parquet")
    return output


def load_admissibility_test(artifact: Artifact) -> "AdmissibilityTest":
    """The stored test, with its dominating bound if it found one."""
    from optrial.variance.core.bounds.results import AdmissibilityTest

    verdict: AdmissibilityTest = artifact.load("verdict", AdmissibilityTest)
    dominating = artifact.matrix("dominating_bound") if artifact.has("dominating_bound") else None
    return replace(verdict, dominating=dominating)
