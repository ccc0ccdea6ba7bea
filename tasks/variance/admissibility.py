"""The search for a certificate of admissibility, or for a dominating bound."""

from dataclasses import replace
from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim

if TYPE_CHECKING:
    from optrial.variance.core.results import Verdict


@stage("variance.solve.admissibility", stoppable=True)
def admissibility(
    monitor: Monitor, *, moments: Artifact, solved: Artifact, time_limit: float
) -> Output:
    from optrial.variance.core.bound.admissibility import decide_admissibility

    known, bound = load_moments(moments), solved.matrix("bound")
    monitor.restart(time_limit)
    verdict = decide_admissibility(
        known.covariance, bound, known.unobservable, load_claim(solved).hint, monitor
    )
    output = Output(objects={"verdict": replace(verdict, dominating=None)})
    if verdict.dominating is not None:
        output.matrices["dominating_bound"] = verdict.dominating
        output.exports.append("dominating_bound.parquet")
    return output


def load_verdict(artifact: Artifact) -> "Verdict":
    from optrial.variance.core.results import Verdict

    verdict: Verdict = artifact.load("verdict", Verdict)
    dominating = artifact.matrix("dominating_bound") if artifact.has("dominating_bound") else None
    return replace(verdict, dominating=dominating)
