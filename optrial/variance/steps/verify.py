"""Rechecking a bound, and only then putting it in the user's terms."""

from typing import Any

import numpy as np

from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.check.recheck import recheck_bound
from optrial.variance.core.bounds.results import AdmissibilityTest, Claim
from optrial.variance.core.experiment import Experiment, Moments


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
    if verdict.admissible is None:
        monitor.warn(
            "The bound is valid, but the search for a tighter one (the admissibility test) ended"
            " undecided."
        )
    norm = float(np.vdot(bound, bound))
    return {
        "status": claim.status,
        "units": moments.units,
        "estimator": experiment.estimator if isinstance(experiment.estimator, str) else "custom",
        "bound": claim.kind,
        "form": "dense",
        "scope": None,
        "objective": claim.value,
        "lower_bound": claim.lower_limit,
        "gap": claim.gap,
        "groups": 1 if claim.evidence is None else int(claim.evidence.group.max()) + 1,
        "admissible": verdict.admissible,
        "removable_slack": verdict.removable_slack,
        "removable_at_most": verdict.removable_at_most,
        "covariance_method": moments.method,
        "simulation_error": moments.simulation_error,
        "unobservable_pairs": int(moments.unobservable.sum()) // 2,
        "precision": {
            "bound_norm2": norm,
            "covariance_norm2": float(np.vdot(moments.covariance, moments.covariance)),
            "bound_norm2_over_n2": norm / moments.units**2,
            "rarest_pair_used": float(moments.joint.min(where=bound != 0, initial=1.0)),
        },
        "checks": checks,
    }
