"""Rechecking a bound, and only then putting it in the user's terms."""

from typing import Any

from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.check.recheck import recheck_bound
from optrial.variance.core.bounds.results import AdmissibilityTest, Claim
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.steps.describe import bound_result


def verify_bound(
    monitor: Monitor,
    experiment: Experiment,
    moments: Moments,
    bound: Floats,
    claim: Claim,
    verdict: AdmissibilityTest,
) -> dict[str, Any]:
    """Rechecks a dense bound's claims, and returns its fields of result.json."""
    checks = recheck_bound(moments, bound, claim, verdict)
    return bound_result(experiment, moments, bound, claim, verdict, monitor) | {"checks": checks}
