"""Closed forms for a declared design without interference."""

import numpy as np

from optrial.exposure.mapping import NeighbourExposure
from optrial.numerics.linalg import Bools, Floats, row_squares
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.groups import summing
from optrial.variance.core.randomization import Bernoulli, Complete


def _compared(contrast: Experiment) -> Floats:
    """blocks × 2: the mean number of clusters in the control and in the other arm."""
    design = contrast.randomization
    exposure = contrast.exposure
    assert isinstance(design, Complete) and isinstance(exposure, NeighbourExposure)
    return design.expected[:, [0, exposure.arm]]


def pooled_blocks(contrast: Experiment) -> Bools:
    """Marks the blocks in which one of the two arms may have a single cluster."""
    pooled: Bools = _compared(contrast).min(axis=1) < 2
    return pooled


def effect_correlation(contrast: Experiment) -> Floats:
    """The matrix S of the slack τ'Sτ, over all units. `structure.py` defines it."""
    design = contrast.randomization
    assert isinstance(design, Bernoulli | Complete)
    member = design.cluster
    group = np.arange(design.cluster.max() + 1)
    if isinstance(design, Complete):
        pooled = pooled_blocks(contrast)[design.block]
        names = np.where(pooled, len(group) + design.block, group)
        _, first, merged = np.unique(names, return_index=True, return_inverse=True)
        member = merged[member]
        group = np.where(pooled, len(design.sizes), design.block)[first]
    between = -1 / np.maximum(np.bincount(group)[group] - 1, 1)
    matrix = (group[:, None] == group) * between
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix.take(member, axis=0).take(member, axis=1))


def total_variance(contrast: Experiment, outcomes: Floats) -> float:
    """The variance of Horvitz–Thompson's total under no effect, summed over the columns.

    Where counts are rounded at random it is approximate.
    """
    design = contrast.randomization
    assert isinstance(design, Bernoulli | Complete)
    totals = summing(design.cluster) @ outcomes
    squares = row_squares(totals)
    if isinstance(design, Bernoulli):
        spread = design.probability * (1 - design.probability)
        return float(squares[spread > 0] @ (1 / spread[spread > 0]))
    counts = _compared(contrast)
    sizes = design.sizes
    levels = np.sum((summing(design.block) @ totals) ** 2, axis=1)
    within = (np.bincount(design.block, squares) - levels / sizes) / np.maximum(sizes - 1, 1)
    gains = np.divide(1, counts, out=0 * counts, where=counts > 0).sum(axis=1)
    rest = counts[:, 1] % 1
    return float(np.sum(sizes**2 * within * gains + rest * (1 - rest) * levels * gains**2))
