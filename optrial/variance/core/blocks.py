"""The blocks of a randomization: the groups of units whose counts in each arm it sets."""

import numpy as np

from optrial.numerics.linalg import Bools, Floats, Ints, dense_ranks
from optrial.variance.core.randomization import Complete, Draws, Randomization
from optrial.variance.core.waves import Waves

_ROUNDED_VARIANCE = 0.3
"""A count that is rounded up or down at random has a variance of at most 1/4."""
_SAMPLED_DRAWS = 200
_MOST_BLOCKS = 500
_MOST_CELLS = 50_000_000


def blocks_of(design: Randomization, strata: Ints | None) -> Ints | None:
    """Each unit's block, or None if the design has no blocks.

    `strata` are those in which `assign` made the draws. Each wave has its own blocks.
    """
    if isinstance(design, Complete):
        blocks = design.block[design.cluster]
    elif isinstance(design, Waves):
        within_wave = 0 if strata is None else strata
        blocks = (design.wave + 1) * len(design.wave) + within_wave
    elif isinstance(design, Draws):
        blocks = _blocks_by_probability(design) if strata is None else strata
    else:
        return None
    return dense_ranks(blocks) if np.ptp(blocks) else None


def _blocks_by_probability(design: Draws) -> Ints:
    """For a table from elsewhere: units of equal probability, if the table sets their counts."""
    probability = design.marginal(0)
    levels = np.unique(probability)
    starts = levels[1:][np.diff(levels) > 2 * design.resolution + 1e-9]
    blocks = np.searchsorted(starts, probability, side="right")
    drawn = design.sample(np.random.default_rng(0), _SAMPLED_DRAWS)
    share = per_cluster(design.cluster_labels())
    counts = np.array([np.bincount(blocks, share * (draw == 0)) for draw in drawn])
    return blocks if counts.var(axis=0).max() <= _ROUNDED_VARIANCE else 0 * blocks


def per_cluster(clusters: Ints) -> Floats:
    """One over the size of each unit's cluster, so that a sum over units counts clusters."""
    return np.asarray(1 / np.bincount(clusters)[clusters])


def comparable_blocks(
    blocks: Ints, design: Randomization, clusters: Ints, probabilities: Floats
) -> Ints:
    """The blocks, with all those that may lack one of the two arms joined into one in each period.

    The design itself compares those with each other. `probabilities` is 2 × units.
    """
    share = per_cluster(clusters)

    def may_lack_an_arm(groups: Ints) -> Bools:
        fewest = np.min([np.bincount(groups, share * row) for row in probabilities], axis=0)
        return np.asarray(fewest[groups] < 0.95)  # a table's probabilities are exact only to a draw

    period = periods_of(design)
    joined = np.where(may_lack_an_arm(blocks), -2 - (0 if period is None else period), blocks)
    joined = dense_ranks(joined)
    if period is not None:  # too few to compare among themselves join their period's last block
        lone = may_lack_an_arm(joined)
        last = np.zeros(period.max() + 2, dtype=np.int64)
        np.maximum.at(last, period, joined)
        joined = dense_ranks(np.where(lone, last[period], joined))
    return np.asarray(joined)


def periods_of(design: Randomization) -> Ints | None:
    """Each unit's period of constant allocation, if the arms are to be compared within those."""
    return design.period if isinstance(design, Waves) else None


def fit_as_columns(blocks: Ints) -> bool:
    """Whether the blocks are few enough for each to have an indicator column.

    If not, their means stay in the residuals, which leaves the interval valid but wider.
    """
    count = int(blocks.max()) + 1
    return count <= _MOST_BLOCKS and count * len(blocks) <= _MOST_CELLS
