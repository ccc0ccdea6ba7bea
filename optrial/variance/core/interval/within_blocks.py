"""Comparing within blocks, when attrition or a subgroup leaves only a part of each.

Given how many of a block's remaining clusters fell in each arm, they are completely randomized. So
each block is analysed with those counts, as in post-stratification (Miratrix, Sekhon and Yu 2013,
JRSS B 75, 369–396), and its level cancels. A block that is left without an arm drops out. The
others are weighted by the inverse of their chance of keeping both arms, since effects may differ
between blocks that often drop out and blocks that never do. A block with one remaining cluster can
never be compared, so blocks of the same size stand in for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.special

from optrial.errors import listing
from optrial.numerics.linalg import Arms, Bools, Floats, Ints
from optrial.variance.core.blocks import comparable_blocks, per_cluster, periods_of
from optrial.variance.core.exposure import NEITHER, NeighbourExposure
from optrial.variance.core.interval.comparison import Comparison, Fit, Trial
from optrial.variance.core.interval.drawn import takes_blocks
from optrial.variance.core.interval.quadratic import renumbered, summing
from optrial.variance.core.randomization import Complete
from optrial.variance.estimators import rule_of, standardised

_LEAST_SHARE = 1 / 2
_LEAST_SHARE_OF_A_SUBGROUP = 2 / 3
"""Of the remaining units, how many must on average be in blocks that keep both arms. With fewer,
too much would be lost or assumed, and the comparison is across blocks."""
_SURE = 0.95
"""A block whose chance of keeping both arms is lower adds the spread of the blocks' effects to the
variance."""


@dataclass(frozen=True, kw_only=True)
class WithinBlocks(Comparison):
    """`chances` are the inverses of the weights that each unit has in each arm."""

    blocks: Ints
    """For all units, the groups within which the arms are compared."""
    represents: Floats
    """For all units, how many each stands for. The mean over the present ones is 1."""

    @cached_property
    def fits(self) -> str:
        """Within blocks, Horvitz–Thompson is Hájek's estimator."""
        own = super().fits
        return "means" if own == "nothing" else own

    def _centred(self, columns: Floats, rows: Ints, weights: Floats) -> Floats:
        """Less the weighted mean of their block. `rows` are the units that `columns` are for."""
        blocks = renumbered(self.blocks[rows])
        totals = np.bincount(blocks, weights)
        means = summing(blocks, weights / totals[blocks]) @ columns
        return np.asarray(columns - means[blocks])

    @cached_property
    def _covariates(self) -> Floats:
        """What varies within blocks. A block's level needs no adjustment."""
        centred = self._centred(super()._covariates, self.units, self.represents[self.units])
        return standardised(centred[:, np.abs(centred).max(axis=0) > 1e-9])

    @cached_property
    def influence(self) -> Floats:
        return np.asarray(super().influence * self.represents)

    def trial(self, arms: Arms) -> Trial | None:
        """The blocks' weighted differences, after slopes that are fitted within blocks."""
        if self.model is not None:
            return super().trial(arms)
        labels = np.where(self.present, self.experiment.exposure(arms[None])[0], NEITHER)
        rows = np.flatnonzero(labels >= 0)
        sides = np.column_stack([labels[rows] == 0, labels[rows] == 1]).astype(float)
        means = sides / self.chances[labels[rows], rows][:, None]
        means /= means.sum(axis=0)
        slopes = self._covariates[np.searchsorted(self.units, rows)]
        if self.fits == "slopes":
            slopes = np.hstack([slopes * sides[:, :1], slopes * sides[:, 1:]])
        within = self._centred(np.column_stack([sides[:, 0], slopes]), rows, np.ones(len(rows)))
        # The effect is taken out first, so that no slope can stand in for it.
        effect = Fit.least_squares(np.arange(len(rows)), within[:, :1])
        slope_reader = Fit.least_squares(rows, effect.residuals(within[:, 1:])).reader
        adjusted = means - slope_reader @ (slopes.T @ means)
        weights = np.zeros(len(arms))
        weights[rows] = adjusted[:, 0] - adjusted[:, 1]
        fit = Fit(rows, np.hstack([sides, slopes]), np.hstack([adjusted, slope_reader]))
        unadjusted = np.zeros(len(arms))
        unadjusted[rows] = means[:, 0] - means[:, 1]
        return Trial(arms, labels, weights, [fit], unadjusted)


@dataclass(frozen=True)
class _Remains:
    """What is left of each block, in clusters."""

    comparison: Comparison
    blocks: Ints
    labels: Ints
    """Each unit's exposure, also where it is not present."""

    @cached_property
    def share(self) -> Floats:
        """Adds up to 1 over the present units of a cluster, and is 0 for the others."""
        found = np.zeros(len(self.blocks))
        units = self.comparison.units
        found[units] = per_cluster(self.comparison.experiment.clusters[units])
        return found

    def total(self, values: Floats | Bools) -> Floats:
        return np.asarray(np.bincount(self.blocks, values), dtype=float)

    @cached_property
    def units(self) -> Floats:
        return self.total(self.comparison.present)

    @cached_property
    def clusters(self) -> Floats:
        return self.total(self.share).round()

    @cached_property
    def in_arms(self) -> Floats:
        """2 × blocks."""
        return np.array([self.total(self.share * (self.labels == e)) for e in (0, 1)]).round()

    @cached_property
    def kept(self) -> Bools:
        return np.asarray(self.in_arms.min(axis=0) > 0)

    @cached_property
    def sizes(self) -> Floats:
        """As they were randomized."""
        return self.total(per_cluster(self.comparison.experiment.clusters)).round()

    @cached_property
    def chance_kept(self) -> Floats:
        """That the remaining clusters, a random subset of the block, include both arms."""
        each = per_cluster(self.comparison.experiment.clusters)
        first, second = (self.total(each * (self.labels == e)).round() for e in (0, 1))

        def none_among(count: Floats) -> Floats:
            others = self.sizes - count
            ways = _log_falling(np.maximum(others, self.clusters), self.clusters)
            chance = np.exp(ways - _log_falling(self.sizes, self.clusters))
            return np.where(others >= self.clusters, chance, 0.0)

        chance = 1 - none_among(first) - none_among(second) + none_among(first + second)
        return np.where(chance > 1e-9, chance, 0.0)


def _log_falling(top: Floats, terms: Floats) -> Floats:
    """The logarithm of top × (top − 1) × …, with so many terms."""
    return np.asarray(scipy.special.gammaln(top + 1) - scipy.special.gammaln(top - terms + 1))


def within_blocks(comparison: Comparison, arms: Arms, warn: Callable[[str], None]) -> Comparison:
    """The comparison that these arms allow. It is the given one if no block has lost a part."""
    experiment = comparison.experiment
    exposure = experiment.exposure
    if experiment.interference or rule_of(experiment.estimator) is None:
        return comparison
    assert isinstance(exposure, NeighbourExposure)
    reachable = comparison.chances[0] > 0
    # Unfinished permuted blocks and lone arrivals leave a period's counts to chance, as attrition
    # does.
    by_periods = periods_of(experiment.randomization) is not None
    complete = len(comparison.units) == reachable.sum() and not by_periods
    if complete or not len(comparison.units) or exposure.own_arms not in ((0, 1), (1, 0)):
        return comparison
    if experiment.blocks is None:
        return comparison
    blocks = comparable_blocks(
        experiment.blocks, experiment.randomization, experiment.clusters, comparison.chances
    )
    remains = _Remains(comparison, blocks, np.where(reachable, exposure(arms[None])[0], NEITHER))
    whole = (remains.units == 0) | (remains.units == remains.total(reachable))
    declared = isinstance(experiment.randomization, Complete)
    if (whole.all() and not by_periods) or not (declared or takes_blocks(blocks)):
        return comparison
    least = _LEAST_SHARE_OF_A_SUBGROUP if comparison.subgroup else _LEAST_SHARE
    expected = remains.chance_kept @ remains.units / remains.units.sum()
    if expected < least or not remains.kept.any():
        return _across_blocks(remains, warn) if declared else comparison
    _announce(remains, warn)
    return _conditional(remains)


def _conditional(remains: _Remains) -> WithinBlocks:
    comparison = remains.comparison
    experiment = comparison.experiment
    blocks = remains.blocks
    present = comparison.present & remains.kept[blocks]
    represents = _block_weights(remains)[blocks] * _cluster_weights(remains) * present
    represents *= present.sum() / represents.sum()
    chances = comparison.chances.copy()
    for exposure, own in enumerate(chances):
        seen = present & (remains.labels == exposure)
        inverse = np.divide(remains.share, own, out=np.zeros(len(own)), where=seen)
        realised = remains.total(inverse) / np.maximum(remains.clusters, 1)
        own[present] *= realised[blocks[present]] / represents[present]
    scored_whole = None
    if isinstance(experiment.randomization, Complete):
        doubtful = (remains.in_arms.min(axis=0) < 2) | (remains.chance_kept < _SURE)
        scored_whole = doubtful[blocks]
    return WithinBlocks(
        experiment=experiment,
        chances=chances,
        present=present,
        model=comparison.model,
        term=comparison.term,
        subgroup=comparison.subgroup,
        scored_whole=scored_whole,
        conditional=True,
        blocks=blocks,
        represents=represents,
    )


def _block_weights(remains: _Remains) -> Floats:
    """How many units each unit of a block stands for, if its block is kept."""
    possible = remains.chance_kept > 0
    kind = np.unique(remains.sizes, return_inverse=True)[1]
    everyone = np.bincount(kind, remains.units)[kind]
    comparable = np.bincount(kind, remains.units * possible)[kind]
    divisor = comparable * remains.chance_kept
    return np.asarray(np.divide(everyone, divisor, out=0 * divisor, where=divisor > 0))


def _cluster_weights(remains: _Remains) -> Floats:
    """Under attrition a block's clusters keep their relative sizes, so that its level cancels as
    it would have. A subgroup's share of each cluster is part of its estimand, and stays."""
    comparison = remains.comparison
    if comparison.subgroup:
        return np.ones(len(remains.blocks))
    restored = remains.share / per_cluster(comparison.experiment.clusters)
    scale = remains.units / np.maximum(remains.total(restored), 1)
    return np.asarray(restored * scale[remains.blocks])


def _across_blocks(remains: _Remains, warn: Callable[[str], None]) -> Comparison:
    """The estimate stays. A block whose remaining clusters share an arm passes its level into it,
    which their spread about their own mean would hide."""
    comparison = remains.comparison
    if not comparison.subgroup:
        warn(
            "Too few blocks have outcomes in both arms to compare within blocks, so the arms were"
            " compared across them. The interval allows for the differences between blocks."
        )
    one_armed = ~remains.kept & (remains.in_arms.max(axis=0) > 1)
    if not one_armed.any():
        return comparison
    return replace(comparison, scored_whole=one_armed[remains.blocks])


def _announce(remains: _Remains, warn: Callable[[str], None]) -> None:
    experiment = remains.comparison.experiment
    if np.abs(_cluster_weights(remains)[remains.comparison.units] - 1).max() > 1e-9:
        warn(
            "Each cluster is weighted by its size before any outcomes were lost, so that"
            " differences between blocks cancel. The units left in a cluster thus stand for those"
            " that it lost."
        )
    lost = remains.comparison.present & ~remains.kept[remains.blocks]
    if not lost.any():
        return
    names = listing(experiment.ids[unit] for unit in np.flatnonzero(lost).tolist())
    text = (
        f"The arms are compared within blocks, so {lost.sum():,} of {remains.units.sum():,.0f}"
        f" units were left out, whose blocks have no outcome in one of the arms (units {names})."
    )
    never = (remains.chance_kept == 0) & (remains.units > 0)
    alike = np.isin(remains.sizes, remains.sizes[remains.kept])
    if (never & alike).any():
        text += (
            " The estimate assumes that their effect is like that in other blocks of their size."
        )
    elif not never.any():
        text += " The other blocks are weighted to make up for that."
    if (alone := remains.units[never & ~alike].sum()) > 0:
        text += f" No other block stands for {alone:,.0f} of them: the effect is among the rest."
    warn(text)
