"""The variance estimate for a table of draws, which credits whatever the draws balance.

A table of balanced draws is a rerandomization (Morgan and Rubin 2012, Annals of Statistics 40,
1263–1282). The estimate here uses the table itself, and not their asymptotic formula.

Take the fitted effect out of the outcomes, which leaves r. The estimator's variance over the table
is then r'Kr, for the `table_covariance` K. That treats the arms as equally noisy. So it is
multiplied by the ratio of two sums of squared scores: one that gives each arm its own weight, and
one that pools them. The scores are r without the part that the draws balance, which includes the
mean of each stratum and wave.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optrial.errors import Warn
from optrial.numerics.balance import linear_features
from optrial.numerics.linalg import Floats, Ints, dependent_columns, with_intercept
from optrial.variance.core.estimands.linear_estimator import (
    LinearEstimator,
    LinearFit,
    Weighting,
    residuals_on,
)
from optrial.variance.core.groups import renumbered, summing
from optrial.variance.core.quadratic_forms import CellCentred, LowRankUpdate, Symmetric
from optrial.variance.core.standard_errors.method import UNKNOWN, VarianceEstimate


class _Smoother(NamedTuple):
    """The matrix I − design coefficient_map', which shrinks balanced directions as the draws do."""

    design: Floats
    coefficient_map: Floats

    def __matmul__(self, columns: Floats) -> Floats:
        return np.asarray(columns - self.design @ (self.coefficient_map.T @ columns))


@dataclass(frozen=True)
class RerandomizationVariance:
    """The estimator's variance over the table of draws, at the outcomes less the fitted effect."""

    estimator: LinearEstimator
    covariance: Symmetric
    features: Floats
    """From `balance_features`, for all units."""
    blocks: Ints | None
    """For all units, the strata and waves in which the draws set the counts."""

    @cached_property
    def _levels(self) -> Floats:
        """present units × blocks: each block's indicator, if there are several."""
        units = self.estimator.units
        if self.blocks is None or not np.ptp(self.blocks[units]):
            return np.zeros((len(units), 0))
        blocks = renumbered(self.blocks[units])
        return np.asarray(blocks[:, None] == np.arange(blocks.max() + 1), dtype=float)

    @cached_property
    def _clusters(self) -> Ints:
        return renumbered(self.estimator.experiment.clusters[self.estimator.units])

    @cached_property
    def _weighted(self) -> Symmetric:
        return self.covariance.scaled(self.estimator.influence)

    @cached_property
    def _covariates(self) -> Floats:
        units = self.estimator.units
        return linear_features(self.estimator.experiment.variance_covariates[units]) * math.sqrt(
            len(units)
        )

    def _padded(self, columns: Floats) -> Floats:
        whole = np.zeros((len(self.estimator.present), columns.shape[1]))
        whole[self.estimator.units] = columns
        return whole

    @cached_property
    def _smoother(self) -> _Smoother:
        """Shrinks each feature by its variance over the table, relative to an unbalanced one's."""
        units = self.estimator.units
        adding = summing(self._clusters)
        levels = self._levels.shape[1]
        features = self.features[units][:, : (adding.shape[0] - levels) // 2]
        features = np.hstack([self._levels, features - features.mean(axis=0)])
        features = features[:, np.linalg.norm(adding @ features, axis=0) > 1e-9]
        if not features.size:
            return _Smoother(features, features)
        features = np.delete(features, list(dependent_columns(adding @ features, 1e-6)), axis=1)
        totals, triangle = np.linalg.qr(adding @ features)
        design = features @ np.linalg.inv(triangle)
        spread = self.covariance.diagonal[units]
        evened = self._padded(design / np.sqrt(spread)[:, None])
        left = np.einsum("ij,ij->j", evened, self.covariance @ evened).clip(0)
        usual = max((len(totals) - left.sum()) / max(len(totals) - len(left), 1), 1.0)
        kept = np.sqrt(np.clip(left / usual, 1e-4, 1.0))
        kept[:levels] = 0.0  # a block's level says nothing about either arm's spread
        return _Smoother(design * (1 - kept), totals[self._clusters])

    def _effect(self, weighting: Weighting) -> LinearFit:
        """The fit to take out: the estimator's own, and the effect as a function of covariates.

        Two arms are mixed as in the estimator's variance, each by the other's probability. No one
        mixture stands for more arms, so differences between their slopes count as noise.
        """
        estimator = self.estimator
        units = estimator.units
        labels = weighting.labels[units]
        arms = weighting.arms[units]
        probabilities = estimator.probabilities[:, units]
        sides = [labels == exposure for exposure in range(len(probabilities))]
        others = [(labels < 0) & (arms == arm) for arm in np.unique(arms[labels < 0])]
        fewest = min(len(np.unique(self._clusters[side])) for side in sides)
        covariates = with_intercept(self._covariates)
        varying = covariates
        if estimator.model is not None:
            varying = np.hstack([estimator.design, varying])
        if fewest < 2 * varying.shape[1] or len(sides) > 2:
            varying = estimator.design[:, : None if estimator.fits == "slopes" else 1]
        # What the estimator fits in each arm adds nothing to its variance, whatever the mixture.
        fitted = estimator.design[:, : {"nothing": 0, "slopes": None}.get(estimator.fits, 1)]
        unfitted = residuals_on(fitted, varying)
        unfitted = unfitted[:, np.abs(unfitted).max(axis=0) > 1e-8]
        mixed = (labels == 0) - probabilities[1] / probabilities.sum(axis=0)
        removed = [*(side[:, None] * fitted for side in sides[:-1]), mixed[:, None] * unfitted]
        removed += [side[:, None] * varying for side in others]
        removed += [] if estimator.fits == "nothing" else [estimator.design]
        if estimator.conditional and estimator.model is None:
            removed.append(self._levels)
        design = np.hstack(removed)
        # The covariates are fitted alongside, or the effect would take some of their part.
        room = len(units) > 2 * (design.shape[1] + covariates.shape[1])
        beside = covariates[:, : None if room else 1]
        every = np.hstack([design, self._levels - self._levels.mean(axis=0), beside])
        used = np.delete(np.arange(every.shape[1]), list(dependent_columns(every, 1e-6)))
        smoother = self._smoother
        of_effect = used < design.shape[1]
        if estimator.model is not None:  # its weights undo the balance, so every direction counts
            smoother = _Smoother(every[:, :0], every[:, :0])
        elif self._levels.size:  # the smoother would hide the levels that are to be removed
            smoother = _Smoother(*(part[:, self._levels.shape[1] :] for part in smoother))
        coefficient_map: Floats = np.asarray(
            np.linalg.pinv(smoother @ every[:, used], 1e-9), float
        ).T[:, of_effect]
        coefficient_map -= smoother.coefficient_map @ (smoother.design.T @ coefficient_map)
        return LinearFit(units, every[:, used[of_effect]], coefficient_map)

    def __call__(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> VarianceEstimate:
        effect = self._effect(weighting)
        base = self._weighted
        design = self._padded(effect.design)
        left = effect.residuals(outcomes)[:, None]
        padded = self._padded(left)
        pushed = base @ np.hstack([design, padded])
        form = LowRankUpdate.two_sided(
            base, self._padded(effect.coefficient_map), pushed[:, :-1], design.T @ pushed[:, :-1]
        )
        if form.trace <= 1e-9 * base.diagonal.sum():
            return UNKNOWN
        pooled = max(float(padded[:, 0] @ pushed[:, -1]), 0.0) / form.trace
        ratio, df = self._by_arm(weighting, effect, self._smoother @ left)
        return VarianceEstimate(pooled * ratio, min(form.df, df))

    def _by_arm(
        self, weighting: Weighting, effect: LinearFit, errors: Floats
    ) -> tuple[float, float]:
        """The variance for a pooled variance of 1, and its degrees of freedom."""
        units = self.estimator.units
        clusters = self._clusters
        smoother = self._smoother
        influence = self.estimator.influence[units]
        labels = weighting.labels[units]
        adding = summing(clusters, influence)
        squares = weighting.weights[units] ** 2
        design = adding @ np.hstack([smoother @ effect.design, smoother.design])
        coefficient_map = np.hstack([effect.coefficient_map, smoother.coefficient_map])
        scores = (adding @ errors)[:, 0] ** 2

        def gram(among: Floats) -> LowRankUpdate:
            """The scores' covariance, if only these units had noise."""
            squared_influence = summing(clusters) @ (among * influence**2)
            masked = coefficient_map * among[:, None]
            base = CellCentred(
                variances=squared_influence,
                cell=np.arange(len(squared_influence)),
                centring=0 * squared_influence,
                factors=np.ones(len(squared_influence)),
            )
            return LowRankUpdate.two_sided(
                base, design, adding @ masked, coefficient_map.T @ masked
            )

        whole = gram(np.ones(len(units)))
        squared_influence = np.bincount(clusters, influence**2) + 1e-300
        variances = whole.diagonal.clip(0)
        sides = [(labels == e) * 1.0 for e in range(len(self.estimator.probabilities))]
        weights = np.array(
            [np.bincount(clusters, squares * side) / squared_influence for side in sides]
        )
        # An arm's scores take in some of the other's noise, which these multiples make up for.
        leaks = np.array([gram(side).diagonal for side in sides]) @ weights.T
        multiples = np.linalg.lstsq(leaks, np.array(sides) @ squares, rcond=1e-3)[0].clip(0)
        mixed = multiples @ weights
        pooling = np.bincount(clusters, self._weighted.diagonal[units]) / squared_influence
        fitted_exactly = variances.sum() <= 1e-9 * squared_influence.sum()
        if fitted_exactly or mixed @ variances <= 0 or pooling @ scores <= 0:
            return float(squares.sum()), np.inf
        ratio = (mixed @ scores / (mixed @ variances)) / (pooling @ scores / (pooling @ variances))
        return float(squares.sum() * ratio), whole.scaled(np.sqrt(mixed)).df
