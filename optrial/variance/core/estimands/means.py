"""Differences, ratios and odds ratios of the arms' means or rates.

With `per` or `weights`, an arm's mean is a ratio of totals m = Y/D, and a unit's influence on it is
(y − m·d)/D. See Cochran (1977), Sampling Techniques, chapter 6. On a link's scale, that is
multiplied by the link's slope at m.

A ratio to or from an arm without events is 0 or infinite. Half an event is then added to each cell,
as in Haldane (1956), Annals of Human Genetics 20, 309–311.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Bools, Floats
from optrial.variance.core.estimands.estimand import Estimand, Linearisation, UndefinedError
from optrial.variance.core.estimands.links import IDENTITY, LOG, LOGIT, Link
from optrial.variance.core.estimands.rare_events import (
    ClusterWeights,
    Widening,
    effective_units,
    event_sizes,
    sparse_widening,
    two_valued_widening,
    two_values,
)
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.estimands.uneven_weights import with_leverage
from optrial.variance.estimators import rule_of

LINKS = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}

_SIGN_IS_CLEAR = 0.25
"""The standard error of a log ratio at which a mean may be only four standard errors from 0."""
_NEAR_ZERO = (
    "The outcome takes both signs, and an arm's mean is so near 0 that a ratio could be of any size"
    " or sign. Use `measure: difference`."
)


class AverageEffect(Estimand):
    """The contrast of the arms' plain means, which is linear in the outcomes."""

    @property
    def labels(self) -> dict[str, str]:
        """It is a difference."""
        return {"measure": "difference"}

    def linearise(self, sample: WeightedSample, warn: Warn) -> Linearisation:
        """The outcomes are their own pseudo-outcomes."""
        estimator = sample.estimator
        weighting = sample.weighting
        values = sample.outcome.values
        constant = bool(weighting.fits) and not np.ptp(values[sample.seen])
        # The weights of a coefficient, or of a user's own estimator, need not give means.
        has_means = estimator.model is None and rule_of(estimator.experiment.estimator)
        given = weighting.labels, weighting.weights, values, estimator.experiment.clusters
        widening = two_valued_widening(*given)
        if widening is None and has_means:
            widening = sparse_widening(*given, np.ones(len(sample.contrast)), False)._replace(
                step=0
            )
        return Linearisation(
            estimate=0.0 if constant else float(weighting.weights @ values),
            pseudo_outcomes=values,
            sides=sample.sides(sample.arm_means(values)) if has_means else (np.nan, np.nan),
            widening=widening or Widening(),
        )


@dataclass(frozen=True)
class EffectCoefficient(AverageEffect):
    """One coefficient of the least-squares fit of the units' effects on covariates.

    It is a weighted average of the effects, so it differs from their mean only in the weights,
    which an estimator with a `model` gives.
    """

    name: str

    @property
    def labels(self) -> dict[str, str]:
        """It is a difference, for the named term."""
        return {"measure": "difference", "term": self.name}


@dataclass(frozen=True)
class ArmRates:
    """Each arm's weighted total of `values`, over its weighted total of `per` or of units."""

    sample: WeightedSample
    values: Floats

    @cached_property
    def sizes(self) -> Floats:
        """Each arm's mean denominator D."""
        sample = self.sample
        if (denominators := sample.outcome.denominators) is None:
            return np.ones(len(sample.contrast))
        sizes = sample.arm_means(denominators)
        if sizes.min() <= 0 or not all(denominators[units].any() for units in sample.members):
            key = "weights" if sample.outcome.per is None else "per"
            raise UndefinedError(f"The total of `{key}` in an arm is not above 0.")
        return sizes

    @cached_property
    def _numerators(self) -> Floats:
        weights = self.sample.outcome.weights
        return self.values if weights is None else self.values * weights

    @cached_property
    def means(self) -> Floats:
        """Each arm's mean or rate m."""
        return self.sample.arm_means(self._numerators) / self.sizes

    def influence(self, slopes: Floats) -> Floats:
        """Each unit's influence on its arm's mean, times that arm's slope."""
        sample = self.sample
        denominators = sample.outcome.denominators
        if denominators is None:  # Horvitz–Thompson's weights do not cancel a constant
            denominators = np.array(sample.estimator.fits != "nothing")
        residuals = self._numerators - sample.by_unit(self.means) * denominators
        if sample.estimator.fits == "common slopes":
            # The slopes are common to the arms before each gets its own scale, and not after.
            (fit,) = sample.weighting.fits
            residuals[fit.units] = fit.residuals(residuals)
        return residuals * sample.by_unit(slopes / self.sizes)

    def widening(self, slopes: Floats, link: Link) -> Widening:
        """The correction for rare events, on the link's scale."""
        sample = self.sample
        weighting = sample.weighting
        weights = weighting.weights * sample.outcome.unit_weights / sample.by_unit(self.sizes)
        given = weighting.labels, weights, self.values, sample.estimator.experiment.clusters
        binary = sample.outcome.per is None and two_valued_widening(*given, slopes, link.ends)
        return binary or sparse_widening(*given, slopes, bool(link.ends))


@dataclass(frozen=True)
class MeanContrast(Estimand):
    """The difference, ratio or odds ratio of the arms' means or rates."""

    measure: str

    @property
    def labels(self) -> dict[str, str]:
        """The name of the measure."""
        return {"measure": self.measure}

    @property
    def link(self) -> Link:
        """The identity, the logarithm or the logit."""
        return LINKS[self.measure]

    def linearise(self, sample: WeightedSample, warn: Warn) -> Linearisation:
        """Each unit's influence on its arm's mean, on the link's scale."""
        link = self.link
        if link is LOGIT:
            _require_shares(sample)
        rates = ArmRates(sample, sample.outcome.values)
        means = rates.means
        variances = np.zeros(len(means))
        if (at_an_end := _at_an_end(rates, link)).any():
            means, variances = _with_half_events(rates, at_an_end, warn)
        _require_within_range(sample.pooled(means), link, sample)
        slopes = link.slope(sample.pooled(means))
        widening = rates.widening(slopes, link)
        extra = widening.extra + float((sample.contrast * slopes) ** 2 @ variances)
        pseudo_outcomes, most_df = with_leverage(sample, rates.influence(slopes))
        return Linearisation(
            estimate=sample.effect(means, link),
            pseudo_outcomes=pseudo_outcomes,
            sides=sample.sides(rates.means),
            widening=widening._replace(extra=extra),
            most_df=most_df,
        )

    def why_unsound(self, sample: WeightedSample, std_error: float) -> str | None:
        """A ratio of means that could have either sign has no interval on the log scale."""
        if self.link is not LOG or not std_error > _SIGN_IS_CLEAR:
            return None
        values = sample.outcome.values[sample.seen]
        return _NEAR_ZERO if values.min() < 0 < values.max() else None


def _require_shares(sample: WeightedSample) -> None:
    outcome = sample.outcome
    outside = (outcome.values < 0) | (outcome.values > (1 if outcome.per is None else outcome.per))
    if outside[sample.seen].any():
        raise UndefinedError(
            "An odds ratio needs an outcome from 0 to 1, such as yes/no or `y > 3`, or one that"
            " counts successes out of `per`."
        )


def _at_an_end(rates: ArmRates, link: Link) -> Bools:
    """Marks the arms whose outcomes, and those pooled with them, make the link infinite."""
    sample = rates.sample
    outcome = sample.outcome
    marked = np.zeros(len(sample.contrast), dtype=bool)
    for end in link.ends:
        expected = end if outcome.per is None else end * outcome.per
        others = (rates.values != expected) * outcome.unit_weights
        counts = np.array([np.count_nonzero(others[units]) for units in sample.members], float)
        if not counts.any():
            raise UndefinedError(
                f"The outcome is {end:g} for every unit in these arms, so there is no ratio."
            )
        marked |= sample.pooled(counts) == 0
    return marked


def _with_half_events(rates: ArmRates, at_an_end: Bools, warn: Warn) -> tuple[Floats, Floats]:
    """The arms' means with half an event in each cell, and the variance of those `at_an_end`."""
    sample = rates.sample
    outcome = sample.outcome
    seen = rates.values[sample.seen]
    full = any(rates.values[units].any() for units in itertools.compress(sample.members, at_an_end))
    if full and (outcome.per is not None or two_values(seen) != (0, 1)):
        raise UndefinedError("Every trial in one arm was a success, so its odds are infinite.")
    if seen.min() < 0:
        raise UndefinedError(
            "The outcome is 0 for every unit of an arm, and negative for some others, so there is"
            " no ratio. Use `measure: difference`."
        )
    # For counts and amounts, an event is a unit whose outcome is not 0.
    amounts = event_sizes(seen)
    is_risk = outcome.per is None and np.ptp(amounts) == 0
    typical = float(amounts.mean())
    unevenness = float(np.mean(amounts**2)) / typical**2
    means = np.zeros(len(at_an_end))
    variances = np.zeros(len(at_an_end))
    for arm, units in enumerate(sample.members):
        weights = (sample.design_weights * outcome.unit_weights)[units]
        weights /= weights.sum()
        size = (1.0 if outcome.per is None else weights @ outcome.per[units]) / typical
        count = effective_units(weights)
        events = rates.means[arm] * size
        if at_an_end[arm]:  # a fit with common slopes need not give it a mean of exactly 0
            events = weights @ rates.values[units] / typical
        events = (count * events + 0.5) / (count + is_risk)
        means[arm] = events / size
        squares = ClusterWeights.of(weights, sample.estimator.experiment.clusters[units]).squares
        variances[arm] = (
            at_an_end[arm] * squares * events * (unevenness - is_risk * events) / size**2
        )
    warn(
        "No unit in one arm had the event, or all did, so the ratio is 0 or infinite. The estimate"
        " and the interval shown add half an event to each cell (Haldane's correction). Rely on"
        " the interval, and not on the estimate."
    )
    return means, variances


def _require_within_range(means: Floats, link: Link, sample: WeightedSample) -> None:
    """Refuses means for which the link has no value."""
    one_sign = means.min() * means.max() > 0
    if link is IDENTITY or (one_sign if link is LOG else 0 < means.min() <= means.max() < 1):
        return
    adjusted = " after adjusting for `model`" * (sample.estimator.design.shape[1] > 1)
    shown = ", ".join(f"{mean:.3g}" for mean in means)
    rule = "all of one sign" if link is LOG else "all between 0 and 1"
    raise UndefinedError(
        f"The arms' means{adjusted} ({shown}) are not {rule}, so they have no such ratio. Use"
        " `measure: difference`."
    )
