"""Recomputing a variance bound's claims apart from the solver."""

import numpy as np

from optrial import limits
from optrial.errors import confirm
from optrial.numerics.linalg import Arms, Bools, Floats, unit_columns
from optrial.variance.core.certificates import certify, removable_share
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.results import Claim, Verdict
from optrial.variance.core.validity import flaw
from optrial.variance.estimators import Sample, rule_of, standardised


def recheck_validity(covariance: Floats, bound: Floats, unobservable: Bools) -> list[str]:
    reason = flaw(covariance, bound, unobservable, lambda k: f"index {k}")
    confirm(reason is None, f"the bound is not valid: {reason}")
    return ["zero on unobservable pairs", "at least the variance"]


def recheck_bound(moments: Moments, bound: Floats, claim: Claim, verdict: Verdict) -> list[str]:
    """Raise CheckError on any mismatch; otherwise list what was confirmed."""
    covariance, hidden = moments.covariance, moments.unobservable
    checked = [*recheck_validity(covariance, bound, hidden), "objective"]
    actual = claim.objective.value(covariance, bound)
    confirm(
        np.isclose(actual, claim.value, rtol=1e-8, atol=1e-9), f"the objective is really {actual}"
    )
    if claim.evidence is not None and claim.floor is not None:
        proven = claim.floor and certify(
            claim.objective, covariance, hidden, claim.evidence, claim.value
        )
        confirm(claim.floor <= proven + 1e-7 * claim.value, f"the lower bound is really {proven}")
        checked.append("lower bound")
    return checked + recheck_verdict(covariance, bound, hidden, verdict)


def recheck_verdict(
    covariance: Floats, bound: Floats, unobservable: Bools, verdict: Verdict
) -> list[str]:
    if verdict.admissible:
        share = removable_share(covariance, bound, unobservable, verdict.multipliers)
        confirm(
            share <= limits.ADMISSIBLE_SHARE * 1.001, f"up to {share:.2g} of the slack is removable"
        )
        return ["admissibility certificate"]
    if verdict.dominating is not None:
        recheck_validity(covariance, verdict.dominating, unobservable)
        excess = flaw(bound, 2 * bound - verdict.dominating, unobservable, str, rounding=1e-9)
        confirm(excess is None, "the dominating bound is not below the given one")
        confirm(
            np.trace(verdict.dominating) < np.trace(bound), "the dominating bound is no smaller"
        )
        return ["dominating bound"]
    return []


def recheck_estimate(
    experiment: Experiment,
    chances: Floats,
    treated: Arms,
    outcomes: Floats,
    point: float,
    present: Bools,
) -> None:
    """Recompute the estimate from its textbook formula. `present` marks the units that count."""
    units = np.flatnonzero(present)
    labels, y = experiment.exposure(treated[None])[0, units], np.nan_to_num(outcomes[units])
    if rule := rule_of(experiment.estimator):
        x = standardised(experiment.covariates[units, : None if rule.adjusted else 0])
        arms = labels == 0, labels == 1
        first, second = (
            rule.textbook(Sample(arm, other, y, 1 / own[arm], x))
            for arm, other, own in zip(arms, arms[::-1], chances[:, units], strict=True)
        )
        actual = first - second
    else:
        assert callable(experiment.estimator)
        weights = np.asarray(experiment.estimator(treated, labels), dtype=float)
        actual = weights[labels >= 0] @ y[labels >= 0] / len(y)
    scale = np.abs(y[labels >= 0]).max(initial=0)
    confirm(abs(actual - point) <= 1e-7 * (scale + abs(point)), f"the estimate is really {actual}")


def recheck_coefficient(
    experiment: Experiment,
    chances: Floats,
    arms: Arms,
    outcomes: Floats,
    point: float,
    present: Bools,
    model: Floats,
    term: int,
) -> None:
    """The difference between the arms' weighted least-squares fits."""
    labels, (scaled, lengths), fits = experiment.exposure(arms[None])[0], unit_columns(model), []
    for exposure in (0, 1):
        own = present & (labels == exposure)
        roots = chances[exposure, own] ** -0.5
        fits.append(np.linalg.lstsq(scaled[own] * roots[:, None], outcomes[own] * roots)[0])
    actual, scale = (fits[0] - fits[1])[term] / lengths[term], np.abs(fits).max() / lengths[term]
    confirm(abs(actual - point) <= 1e-6 * scale + 1e-300, f"the coefficient is really {actual}")
