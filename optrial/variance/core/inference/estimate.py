"""From an assignment and its outcomes to an estimate, a variance estimate and an interval."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from optrial.errors import InputError, Warn, quiet
from optrial.numerics.linalg import Arms, Floats
from optrial.variance.core.estimands.estimand import Estimand, Linearisation, UndefinedError
from optrial.variance.core.estimands.linear_estimator import Weighting
from optrial.variance.core.estimands.means import AverageEffect
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.inference.intervals import Confidence, Interval
from optrial.variance.core.inference.weak_instrument import allowing_for_denominator
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.core.standard_errors.method import UNKNOWN, VarianceEstimate, VarianceMethod


@dataclass(frozen=True)
class Estimate:
    """One estimand's estimate and interval, and how they were found."""

    interval: Interval
    variance: float
    """The variance estimate, on the scale of the estimand's `link`."""
    std_errors: dict[str, float]
    """The standard error under each bound that applies."""
    method: str
    singleton_arm: bool
    """Whether an arm has a single unit or cluster with an outcome."""
    sides: tuple[float, float]
    """The two summaries that it compares, such as the arms' means, or NaN."""


def require_possible(experiment: Experiment, treated: Arms) -> None:
    """Refuses an assignment that the declared randomization cannot produce."""
    if reason := experiment.randomization.why_impossible(treated, experiment.ids):
        raise InputError(
            f"The declared randomization cannot have produced the observed treatment: {reason}. "
            "Check `treatment`, and declare the design that was really used."
        )


def variance_estimates(
    methods: dict[str, VarianceMethod],
    weighting: Weighting,
    linearisation: Linearisation,
    assisted: bool,
    warn: Warn,
) -> dict[str, VarianceEstimate]:
    """The variance estimate under each bound, with any correction for rare events.

    Only the chosen method, which is the first, may warn.
    """
    found = {
        name: method(weighting, linearisation.pseudo_outcomes, quiet if place else warn)
        for place, (name, method) in enumerate(methods.items())
    }
    chosen = next(iter(found.values())).variance
    if extra := assisted and linearisation.widening.added_to(chosen):
        warn(f"The interval was widened, because {linearisation.widening.reason}.")
    return {
        name: VarianceEstimate(variance + extra, min(df, linearisation.most_df))
        for name, (variance, df) in found.items()
    }


def estimate(
    plan: Plan,
    estimand: Estimand,
    sample: WeightedSample,
    linearisation: Linearisation,
    *,
    assisted: bool,
    confidence: Confidence,
    warn: Warn,
) -> Estimate:
    """The estimate with its interval. Raises `UndefinedError` if that would mislead."""
    estimator = sample.estimator
    weighting = sample.weighting
    assisted = assisted or not _allows_unbiased(plan, estimand, sample, warn)
    methods = plan.methods(estimator, assisted)
    variances = variance_estimates(methods, weighting, linearisation, assisted, warn)
    if sample.has_singleton_arm and estimator.subgroup_or_coefficient:
        variances = dict.fromkeys(variances, UNKNOWN)
    if confidence.fraction is not None:
        confidence = confidence._replace(fraction=confidence.fraction * linearisation.maturity)
    intervals = {
        name: Interval.around(linearisation.estimate, each, confidence)
        for name, each in variances.items()
    }
    interval = intervals[plan.bound.kind]
    if reason := estimand.why_unsound(sample, interval.std_error):
        raise UndefinedError(reason)
    values = linearisation.pseudo_outcomes
    if (denominator := linearisation.denominator) is not None:
        variance_of = partial(_quietly, methods[plan.bound.kind], weighting)
        interval = allowing_for_denominator(
            interval, values, denominator, variance_of, confidence, warn
        )
    variance = variances[plan.bound.kind].variance
    level = 1.0 if estimand.link.ends else np.nan_to_num(linearisation.sides[0])
    _explain(variance, np.abs(values[sample.seen]).max(initial=abs(level)), warn)
    return Estimate(
        interval=interval.transformed(estimand.link.reported),
        variance=variance,
        std_errors={name: each.std_error for name, each in intervals.items()},
        method=plan.basis_for(estimator) if assisted else "unbiased",
        singleton_arm=sample.has_singleton_arm,
        sides=linearisation.sides,
    )


def _quietly(method: VarianceMethod, weighting: Weighting, values: Floats) -> VarianceEstimate:
    return method(weighting, values, quiet)


def _allows_unbiased(plan: Plan, estimand: Estimand, sample: WeightedSample, warn: Warn) -> bool:
    """Whether the unbiased estimate of the bound applies. It warns if not."""
    if not isinstance(estimand, AverageEffect):
        warn(
            "The default (`assisted`) variance estimate was used, because `variance_estimator:"
            " horvitz_thompson` is unbiased only for a plain difference in means."
        )
        return False
    if not plan.allows_unbiased(sample.estimator):
        warn(
            "The default (`assisted`) variance estimate was used for effects with missing"
            " outcomes, `comparisons`, `by` or `effect_model`. With this estimator and design,"
            " `variance_estimator: horvitz_thompson` cannot handle them."
        )
        return False
    return True


def _explain(variance: float, size: float, warn: Warn) -> None:
    """Warns if the variance estimate gives no interval, or one without width."""
    if variance < 0:
        warn(
            f"There is no interval, because the variance estimate is negative ({variance:.3g})."
            " Use `variance_estimator: assisted`, which never is."
        )
    elif np.isnan(variance):
        warn("There is no interval, because too few units are left to estimate the variance.")
    elif variance <= (1e-13 * size) ** 2:
        warn(
            "The interval has no width, because the outcomes show no residual variation. Do not"
            " rely on it."
        )


def equivalent_units(sample: WeightedSample, values: Floats, variance: float) -> float:
    """How many completely randomized units would be as precise, without covariates."""
    estimator = sample.estimator
    if estimator.experiment.interference or min(map(len, sample.members)) < 2:
        return np.nan
    each = zip(sample.members, estimator.probabilities, sample.contrast, strict=True)
    total = sum(
        coefficient**2 * np.cov(values[arm], aweights=1 / probabilities[arm]) / len(arm)
        for arm, probabilities, coefficient in each
    )
    return float(total * len(estimator.units)) / (variance or np.nan)
