"""From an assignment and its outcomes to an estimate, a variance estimate and an interval."""

from dataclasses import dataclass

import numpy as np

from optrial.errors import InputError, quiet
from optrial.numerics.linalg import Arms, Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.estimands.estimand import Estimand, Linearisation
from optrial.variance.core.estimands.linear_estimator import LinearEstimator, Weighting
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.inference.intervals import FEW_EVENTS, Interval, rare_event_correction
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.core.standard_errors.method import UNKNOWN, VarianceEstimate


@dataclass(frozen=True)
class Estimate:
    """One estimand's estimate and interval, and how they were found."""

    interval: Interval
    variance: float
    """The variance estimate, on the scale of the estimand's `link`."""
    std_errors: dict[str, float]
    """The standard error under each bound that applies."""
    equivalent_units: float
    """How many completely randomized units would be as precise, without covariates."""
    method: str
    singleton_arm: bool
    """Whether an arm has a single unit or cluster with an outcome."""
    linearisation: Linearisation


def require_possible(experiment: Experiment, treated: Arms) -> None:
    """Refuses an assignment that the declared randomization cannot produce."""
    if reason := experiment.randomization.why_impossible(treated, experiment.ids):
        raise InputError(
            f"The declared randomization cannot have produced the observed treatment: {reason}. "
            "Check `treatment`, and declare the design that was really used."
        )


def variance_estimates(
    plan: Plan,
    estimator: LinearEstimator,
    weighting: Weighting,
    outcomes: Floats,
    assisted: bool,
    monitor: Monitor,
) -> dict[str, VarianceEstimate]:
    """The variance estimate under each bound, with any correction for rare events.

    Only the chosen method, which is the first, may warn.
    """
    found = {
        name: method(weighting, outcomes, quiet if place else monitor.warn)
        for place, (name, method) in enumerate(plan.methods(estimator, assisted).items())
    }
    clusters = estimator.experiment.clusters
    chosen = found[plan.bound.kind].variance
    if not (extra := assisted and rare_event_correction(weighting, outcomes, clusters, chosen)):
        return found
    monitor.warn(
        f"The interval was widened, because the outcome has two values and fewer than {FEW_EVENTS}"
        " units show how it varies in an arm or within blocks. The variance is computed as if two"
        " more units had each value."
    )
    return {name: VarianceEstimate(variance + extra, df) for name, (variance, df) in found.items()}


def estimate(
    plan: Plan,
    estimand: Estimand,
    estimator: LinearEstimator,
    arms: Arms,
    outcomes: Floats,
    *,
    assisted: bool,
    level: float,
    monitor: Monitor,
) -> Estimate | None:
    """The estimate and its interval, or None, with a warning, if the estimate is undefined.

    Outcomes that do not count must be 0, not NaN.
    """
    if (weighting := estimator.weighting(arms)) is None:
        monitor.warn("An arm has too few different units for an estimate, so its row is empty.")
        return None
    if (linearisation := estimand.linearise(weighting, outcomes, monitor.warn)) is None:
        return None
    if not assisted and not plan.allows_unbiased(estimator):
        assisted = True
        monitor.warn(
            "The default (`assisted`) variance estimate was used for effects with missing"
            " outcomes, `by` or `effect_model`. With this estimator and design,"
            " `variance_estimator: horvitz_thompson` cannot handle them."
        )
    values = linearisation.pseudo_outcomes
    variances = variance_estimates(plan, estimator, weighting, values, assisted, monitor)
    seen = values[weighting.labels >= 0]
    clusters = estimator.experiment.clusters
    singleton_arm = any(
        len(in_arm := clusters[weighting.labels == e]) and not np.ptp(in_arm)
        for e in range(len(estimator.probabilities))
    )
    if singleton_arm and estimator.subgroup_or_coefficient:
        variances = dict.fromkeys(variances, UNKNOWN)
    constant = bool(weighting.fits) and not np.ptp(seen)
    point = linearisation.offset + (0.0 if constant else float(weighting.weights @ values))
    intervals = {name: Interval.around(point, each, level) for name, each in variances.items()}
    variance = variances[plan.bound.kind].variance
    _explain(variance, np.abs(seen).max(initial=0), monitor)
    return Estimate(
        interval=intervals[plan.bound.kind].transformed(estimand.inverse_link),
        variance=variance,
        std_errors={name: interval.std_error for name, interval in intervals.items()},
        equivalent_units=_plain_variance(estimator, weighting, values) / (variance or np.nan),
        method=plan.basis_for(estimator) if assisted else "unbiased",
        singleton_arm=singleton_arm,
        linearisation=linearisation,
    )


def _explain(variance: float, size: float, monitor: Monitor) -> None:
    """Warns if the variance estimate gives no interval, or one without width."""
    if variance < 0:
        monitor.warn(
            f"There is no interval, because the variance estimate is negative ({variance:.3g})."
            " Use `variance_estimator: assisted`, which never is."
        )
    elif np.isnan(variance):
        monitor.warn(
            "There is no interval, because too few units are left to estimate the variance."
        )
    elif variance <= (1e-13 * size) ** 2:
        monitor.warn(
            "The interval has no width, because the outcomes show no residual variation. Do not"
            " rely on it."
        )


def _plain_variance(estimator: LinearEstimator, weighting: Weighting, outcomes: Floats) -> float:
    """n times the variance of a difference in means, under complete randomization."""
    arms = [np.flatnonzero(weighting.labels == exposure) for exposure in (0, 1)]
    if estimator.experiment.interference or min(map(len, arms)) < 2:
        return np.nan
    total = sum(
        np.cov(outcomes[arm], aweights=1 / probabilities[arm]) / len(arm)
        for arm, probabilities in zip(arms, estimator.probabilities, strict=True)
    )
    return float(total * len(estimator.units))
