"""An outcome under one assignment, with the estimator's weights: what an estimand is computed from.

"Arm" stands here for each of the compared conditions, which under interference are exposures.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.estimands.linear_estimator import LinearEstimator, Weighting
from optrial.variance.core.estimands.links import Link
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.risk_sets import RiskSets


@dataclass(frozen=True)
class WeightedSample:
    """The units in the compared arms. Its arrays with a value for each unit cover all units."""

    estimator: LinearEstimator
    weighting: Weighting
    outcome: Outcome

    @cached_property
    def contrast(self) -> Floats:
        """Each arm's coefficient in the effect: 1 and −1 for a comparison of two."""
        return self.estimator.experiment.coefficients

    @cached_property
    def members(self) -> list[Ints]:
        """The units of each arm."""
        labels = self.weighting.labels
        return [np.flatnonzero(labels == arm) for arm in range(len(self.estimator.probabilities))]

    @cached_property
    def seen(self) -> Ints:
        """The units of all the arms."""
        return np.flatnonzero(self.weighting.labels >= 0)

    @cached_property
    def has_singleton_arm(self) -> bool:
        """Whether an arm has a single unit or cluster."""
        clusters = self.estimator.experiment.clusters
        return any(len(units) and not np.ptp(clusters[units]) for units in self.members)

    @cached_property
    def design_weights(self) -> Floats:
        """The inverse probabilities, adding up to 1 in each arm. Unlike weights that adjust for
        covariates, they are never negative."""
        weights = np.zeros(len(self.weighting.labels))
        for units, probabilities in zip(self.members, self.estimator.probabilities, strict=True):
            inverse = 1 / probabilities[units]
            weights[units] = inverse / inverse.sum()
        return weights

    @cached_property
    def risk_sets(self) -> RiskSets:
        """For times to an event: each arm's weighted events and numbers at risk."""
        weights = self.design_weights * self.outcome.unit_weights
        return RiskSets.of(self.outcome, self.members, weights)

    def arm_means(self, values: Floats) -> Floats:
        """The estimator's mean of these values in each arm."""
        weighting = self.weighting
        if weighting.mean_weights is not None:
            return np.asarray(values[weighting.fits[0].units] @ weighting.mean_weights)
        products = weighting.weights * values
        totals = np.bincount(weighting.labels + 1, products, len(self.contrast) + 1)
        return np.asarray(totals[1:] / self.contrast)

    def by_unit(self, figures: Floats) -> Floats:
        """Each unit's figure, given one for each arm. A unit in none of them gets their mean."""
        return np.append(figures, figures.mean())[self.weighting.labels]

    @property
    def compares_mixtures(self) -> bool:
        """Whether the contrast is one average of arms less another, unlike an interaction."""
        return bool(abs(self.contrast.clip(0).sum() - 1) < 1e-9)

    def pooled(self, figures: Floats) -> Floats:
        """For each arm, the average figure on its side, if the contrast compares two averages."""
        if not self.compares_mixtures:
            return figures
        return np.where(self.contrast > 0, *self.sides(figures))

    def sides(self, figures: Floats) -> tuple[float, float]:
        """The two averages of the arms' figures that the contrast compares, if it does."""
        if not self.compares_mixtures:
            return np.nan, np.nan
        return float(self.contrast.clip(0) @ figures), float((-self.contrast).clip(0) @ figures)

    def effect(self, figures: Floats, link: Link) -> float:
        """The contrast of the arms' figures, on the link's scale."""
        return float(self.contrast @ link.apply(self.pooled(figures)))
