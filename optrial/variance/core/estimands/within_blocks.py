"""Comparing within blocks, when attrition or a subgroup leaves only a part of each.

Given how many of a block's remaining clusters fell in each arm, they are completely randomized. So
each block is analysed with those counts, as in post-stratification (Miratrix, Sekhon and Yu 2013,
JRSS B 75, 369–396), and its level cancels. A block that is left without an arm drops out. The
others are weighted by the inverse of their chance of keeping both arms, since effects may differ
between blocks that often drop out and blocks that never do. A block with one remaining cluster can
never be compared, so blocks of the same size stand in for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.special

from optrial.errors import Warn
from optrial.exposure.mapping import NEITHER
from optrial.numerics.linalg import Arms, Bools, Floats, Ints, dense_ranks
from optrial.variance.core.blocks import comparable_blocks, fit_as_columns, per_cluster, periods_of
from optrial.variance.core.estimands.linear_estimator import (
    LinearEstimator,
    LinearFit,
    Weighting,
    residuals_on,
)
from optrial.variance.core.experiment import named_units
from optrial.variance.core.groups import renumbered, summing
from optrial.variance.core.randomization import Complete
from optrial.variance.estimators import rule_of, standardised

_LEAST_SHARE = 1 / 2
_LEAST_SHARE_OF_A_SUBGROUP = 2 / 3
"""Of the remaining units, how many must on average be in blocks that keep both arms. With fewer,
too much would be lost or assumed, and the comparison is across blocks."""
_NEARLY_CERTAIN = 0.95
"""A block whose chance of keeping both arms is lower adds the spread of the blocks' effects to the
variance."""


@dataclass(frozen=True, kw_only=True)
class WithinBlocks(LinearEstimator):
    """The post-stratified estimator, whose `probabilities` are one over its weights in each arm."""

    blocks: Ints
    """For all units, the groups within which the arms are compared."""
    represents: Floats
    """How many units each unit stands for. The mean over the present ones is 1."""

    @cached_property
    def fits(self) -> str:
        """As for the estimator that was asked for, but Horvitz–Thompson becomes Hájek's."""
        asked = super().fits
        return "means" if asked == "nothing" else asked

    def _centred(self, columns: Floats, rows: Ints, weights: Floats) -> Floats:
        """The columns less their weighted mean in each block. `rows` are their units."""
        blocks = renumbered(self.blocks[rows])
        totals = np.bincount(blocks, weights)
        means = summing(blocks, weights / totals[blocks]) @ columns
        return np.asarray(columns - means[blocks])

    @cached_property
    def _covariates(self) -> Floats:
        """The covariates' variation within blocks. A block's mean needs no adjustment."""
        centred = self._centred(super()._covariates, self.units, self.represents[self.units])
        return standardised(centred[:, np.abs(centred).max(axis=0) > 1e-9])

    @cached_property
    def influence(self) -> Floats:
        """Each unit's weight in the target, in proportion to how many it stands for."""
        return np.asarray(super().influence * self.represents)

    def weighting(self, arms: Arms) -> Weighting | None:
        """Weights for the blocks' differences in means, adjusted by slopes fitted within blocks."""
        if self.model is not None:
            return super().weighting(arms)
        labels = np.where(self.present, self.experiment.exposure(arms[None])[0], NEITHER)
        rows = np.flatnonzero(labels >= 0)
        sides = (labels[rows, None] == np.arange(len(self.probabilities))).astype(float)
        means = sides / self.probabilities[labels[rows], rows][:, None]
        means /= means.sum(axis=0)
        slopes = self._covariates[np.searchsorted(self.units, rows)]
        if self.fits == "slopes":
            slopes = np.hstack([slopes * side[:, None] for side in sides.T])
        within = self._centred(np.hstack([sides[:, :-1], slopes]), rows, np.ones(len(rows)))
        # The effects are taken out first, so that no slope can stand in for them.
        effects = sides.shape[1] - 1
        rest = residuals_on(within[:, :effects], within[:, effects:])
        slope_reader = LinearFit.least_squares(rows, rest).coefficient_map
        adjusted = means - slope_reader @ (slopes.T @ means)
        weights = np.zeros(len(arms))
        weights[rows] = adjusted @ self.experiment.coefficients
        fit = LinearFit(rows, np.hstack([sides, slopes]), np.hstack([adjusted, slope_reader]))
        unadjusted = np.zeros(len(arms))
        unadjusted[rows] = means @ self.experiment.coefficients
        return Weighting(
            arms=arms,
            labels=labels,
            weights=weights,
            fits=[fit],
            unadjusted=unadjusted,
            mean_weights=adjusted,
        )


@dataclass(frozen=True)
class _BlockCounts:
    """How many units and clusters of each block are present, in all and in each arm."""

    estimator: LinearEstimator
    blocks: Ints
    labels: Ints
    """Each unit's exposure, also where it is not present."""

    @cached_property
    def share(self) -> Floats:
        """One over the number of present units in a unit's cluster, and 0 for an absent unit."""
        found = np.zeros(len(self.blocks))
        units = self.estimator.units
        found[units] = per_cluster(self.estimator.experiment.clusters[units])
        return found

    def total(self, values: Floats | Bools) -> Floats:
        """The sum of these values in each block."""
        return np.asarray(np.bincount(self.blocks, values), dtype=float)

    @cached_property
    def units(self) -> Floats:
        return self.total(self.estimator.present)

    @cached_property
    def clusters(self) -> Floats:
        return self.total(self.share).round()

    @cached_property
    def in_arms(self) -> Floats:
        """The number of present clusters under each exposure: exposures × blocks."""
        return self._by_exposure(self.share)

    def _by_exposure(self, values: Floats) -> Floats:
        exposures = range(len(self.estimator.probabilities))
        return np.array([self.total(values * (self.labels == e)) for e in exposures]).round()

    @cached_property
    def kept(self) -> Bools:
        """Marks the blocks that still have every arm."""
        return np.asarray(self.in_arms.min(axis=0) > 0)

    @cached_property
    def sizes(self) -> Floats:
        """Each block's number of clusters when it was randomized."""
        return self.total(per_cluster(self.estimator.experiment.clusters)).round()

    @cached_property
    def probability_kept(self) -> Floats:
        """The probability that the remaining clusters, a random subset, include every arm."""

        def none_among(count: Floats) -> Floats:
            others = self.sizes - count
            ways = _log_falling(np.maximum(others, self.clusters), self.clusters)
            probability = np.exp(ways - _log_falling(self.sizes, self.clusters))
            return np.where(others >= self.clusters, probability, 0.0)

        # Inclusion and exclusion, over the sets of arms that could be lost. Sets of equal size
        # share a term, and those too large to be lost have none.
        nothing = np.zeros(len(self.sizes))
        terms = {nothing.tobytes(): 1}
        for in_arm in self._by_exposure(per_cluster(self.estimator.experiment.clusters)):
            for key, multiple in list(terms.items()):
                lost = np.frombuffer(key) + in_arm
                if none_among(lost).max() > 1e-18:
                    terms[lost.tobytes()] = terms.get(lost.tobytes(), 0) - multiple
        probability = nothing + sum(k * none_among(np.frombuffer(key)) for key, k in terms.items())
        return np.where(probability > 1e-9, probability, 0.0)


def _log_falling(top: Floats, terms: Floats) -> Floats:
    """The logarithm of top × (top − 1) × …, with so many terms."""
    return np.asarray(scipy.special.gammaln(top + 1) - scipy.special.gammaln(top - terms + 1))


def within_blocks(estimator: LinearEstimator, arms: Arms, warn: Warn) -> LinearEstimator:
    """The post-stratified estimator if some block has lost a part, and otherwise the given one."""
    experiment = estimator.experiment
    exposure = experiment.exposure
    if not experiment.compares_arms or rule_of(experiment.estimator) is None:
        return estimator
    reachable = estimator.probabilities[0] > 0
    # Unfinished permuted blocks and lone arrivals leave a period's counts to chance, as attrition
    # does.
    by_periods = periods_of(experiment.randomization) is not None
    complete = len(estimator.units) == reachable.sum() and not by_periods
    if complete or not len(estimator.units):
        return estimator
    if experiment.blocks is None:
        return estimator
    blocks = comparable_blocks(
        experiment.blocks, experiment.randomization, experiment.clusters, estimator.probabilities
    )
    counts = _BlockCounts(estimator, blocks, np.where(reachable, exposure(arms[None])[0], NEITHER))
    whole = (counts.units == 0) | (counts.units == counts.total(reachable))
    declared = isinstance(experiment.randomization, Complete)
    if (whole.all() and not by_periods) or not (declared or fit_as_columns(blocks)):
        return estimator
    least = _LEAST_SHARE_OF_A_SUBGROUP if estimator.subgroup else _LEAST_SHARE
    expected = counts.probability_kept @ counts.units / counts.units.sum()
    if expected < least or not counts.kept.any():
        return _across_blocks(counts, warn) if declared else estimator
    _announce(counts, warn)
    return _conditional(counts)


def _conditional(counts: _BlockCounts) -> WithinBlocks:
    """The estimator that is conditional on each block's remaining counts."""
    estimator = counts.estimator
    experiment = estimator.experiment
    blocks = counts.blocks
    present = estimator.present & counts.kept[blocks]
    represents = _block_weights(counts)[blocks] * _cluster_weights(counts) * present
    represents *= present.sum() / represents.sum()
    probabilities = estimator.probabilities.copy()
    for exposure, row in enumerate(probabilities):
        seen = present & (counts.labels == exposure)
        inverse = np.divide(counts.share, row, out=np.zeros(len(row)), where=seen)
        realised = counts.total(inverse) / np.maximum(counts.clusters, 1)
        row[present] *= realised[blocks[present]] / represents[present]
    pooled_units = None
    if isinstance(experiment.randomization, Complete):
        doubtful = (counts.in_arms.min(axis=0) < 2) | (counts.probability_kept < _NEARLY_CERTAIN)
        pooled_units = doubtful[blocks]
    return WithinBlocks(
        experiment=experiment,
        probabilities=probabilities,
        present=present,
        model=estimator.model,
        term=estimator.term,
        subgroup=estimator.subgroup,
        pooled_units=pooled_units,
        conditional=True,
        blocks=blocks,
        represents=represents,
    )


def _block_weights(counts: _BlockCounts) -> Floats:
    """How many units each unit of a block stands for, if its block is kept."""
    possible = counts.probability_kept > 0
    kind = dense_ranks(counts.sizes)
    everyone = np.bincount(kind, counts.units)[kind]
    comparable = np.bincount(kind, counts.units * possible)[kind]
    divisor = comparable * counts.probability_kept
    return np.asarray(np.divide(everyone, divisor, out=0 * divisor, where=divisor > 0))


def _cluster_weights(counts: _BlockCounts) -> Floats:
    """Under attrition a block's clusters keep their relative sizes, so that its level cancels as
    it would have. A subgroup's share of each cluster is part of its estimand, and stays."""
    estimator = counts.estimator
    if estimator.subgroup:
        return np.ones(len(counts.blocks))
    restored = counts.share / per_cluster(estimator.experiment.clusters)
    scale = counts.units / np.maximum(counts.total(restored), 1)
    return np.asarray(restored * scale[counts.blocks])


def _across_blocks(counts: _BlockCounts, warn: Warn) -> LinearEstimator:
    """The same estimator, with a single score for each block that is left in one arm.

    Such a block passes its mean into the estimate, which the spread about that mean would hide.
    """
    estimator = counts.estimator
    if not estimator.subgroup:
        warn(
            "Too few blocks have outcomes in both arms to compare within blocks, so the arms were"
            " compared across them. The interval allows for the differences between blocks."
        )
    one_armed = ~counts.kept & (counts.in_arms.max(axis=0) > 1)
    if not one_armed.any():
        return estimator
    return replace(estimator, pooled_units=one_armed[counts.blocks])


def _announce(counts: _BlockCounts, warn: Warn) -> None:
    """Warns of the units that the comparison within blocks leaves out or reweights."""
    experiment = counts.estimator.experiment
    if np.abs(_cluster_weights(counts)[counts.estimator.units] - 1).max() > 1e-9:
        warn(
            "Each cluster is weighted by its size before any outcomes were lost, so that"
            " differences between blocks cancel. The units left in a cluster thus stand for those"
            " that it lost."
        )
    lost = counts.estimator.present & ~counts.kept[counts.blocks]
    if not lost.any():
        return
    names = named_units(experiment.ids, lost)
    text = (
        f"The arms are compared within blocks, so {lost.sum():,} of {counts.units.sum():,.0f}"
        f" units were left out, whose blocks have no outcome in one of the arms (units {names})."
    )
    never = (counts.probability_kept == 0) & (counts.units > 0)
    alike = np.isin(counts.sizes, counts.sizes[counts.kept])
    if (never & alike).any():
        text += (
            " The estimate assumes that their effect is like that in other blocks of their size."
        )
    elif not never.any():
        text += " The other blocks are weighted to make up for that."
    if (alone := counts.units[never & ~alike].sum()) > 0:
        text += f" No other block stands for {alone:,.0f} of them: the effect is among the rest."
    warn(text)
