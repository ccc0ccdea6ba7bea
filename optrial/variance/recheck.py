"""Recomputing a variance bound's claims apart from the solver."""

import numpy as np

from optrial import limits
from optrial.errors import confirm
from optrial.linalg import Bools, Floats
from optrial.variance.admissibility import Verdict, removable_share
from optrial.variance.objective import Objective
from optrial.variance.optimize import Evidence, certify
from optrial.variance.validity import flaw


def recheck_validity(covariance: Floats, bound: Floats, unobservable: Bools) -> list[str]:
    reason = flaw(covariance, bound, unobservable, lambda k: f"index {k}")
    confirm(reason is None, f"the bound is not valid: {reason}")
    return ["zero on unobservable pairs", "at least the variance"]


def recheck_objective(
    objective: Objective,
    covariance: Floats,
    bound: Floats,
    unobservable: Bools,
    evidence: Evidence | None,
    value: float,
    floor: float | None,
) -> list[str]:
    actual = objective.value(covariance, bound)
    confirm(np.isclose(actual, value, rtol=1e-8, atol=1e-12), f"the objective is really {actual}")
    if evidence is None or floor is None:
        return ["objective"]
    proven = certify(objective, covariance, unobservable, evidence, actual)
    confirm(floor <= proven + 1e-7 * actual + 1e-12, f"the lower bound is really {proven}")
    return ["objective", "lower bound"]


def recheck_verdict(
    covariance: Floats, bound: Floats, unobservable: Bools, verdict: Verdict
) -> list[str]:
    if verdict.admissible:
        share = removable_share(covariance, bound, unobservable, verdict.multipliers)
        confirm(share <= limits.ADMISSIBLE_SHARE * 1.001, f"up to {share:.2g} of the slack is removable")
        return ["admissibility certificate"]
    if verdict.dominating is not None:
        recheck_validity(covariance, verdict.dominating, unobservable)
        excess = flaw(bound, 2 * bound - verdict.dominating, unobservable, str, rounding=1e-9)
        confirm(excess is None, "the dominating bound is not below the given one")
        confirm(np.trace(verdict.dominating) < np.trace(bound), "the dominating bound is no smaller")
        return ["dominating bound"]
    return []
