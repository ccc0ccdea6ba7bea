"""Joint probabilities of exposures on a network, counted over a table of draws."""

import numpy as np

from optrial.exposure.mapping import NeighbourExposure
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.variance.core.bounds.structured.sparse_covariance import PairProbabilities
from optrial.variance.core.covariance.network import Neighbourhoods
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.randomization import Bernoulli, Draws

_ALL_PAIRS_UNITS = 1500
_MOST_HIDDEN_WORK = 2e7
"""The most that the units' squared numbers of unobservable partners may add up to. The slack's
sweeps take time in proportion to that sum."""
_STRIP_CELLS = 4_000_000
FAR_PAIRS = "units that share no neighbour or cluster are taken to be independent"


def table_pairs(contrast: Experiment) -> PairProbabilities:
    """Every pair of units if that is affordable, and otherwise those that are near each other.

    A finite table makes every pair depend a little, and never shows some distant pairs together.
    """
    design = contrast.randomization
    exposure = contrast.exposure
    assert isinstance(design, Draws) and isinstance(exposure, NeighbourExposure)
    table, weights = design.support(0)
    strips = np.array_split(table, 1 + table.size // _STRIP_CELLS)
    labels = np.vstack([exposure(strip).astype(np.int8) for strip in strips])
    if table.shape[1] <= _ALL_PAIRS_UNITS and (found := _all_pairs(labels, weights)):
        return found
    coins = Bernoulli(contrast.clusters, np.full(contrast.clusters.max() + 1, 0.5))
    near = Neighbourhoods(coins, exposure).dependent()
    return PairProbabilities(near, _counted(labels, weights, near), FAR_PAIRS)


def _all_pairs(labels: Ints, weights: Floats) -> PairProbabilities | None:
    """The probabilities of all pairs of units, or None if too many are never seen together."""
    count = labels.shape[1]
    seen = np.hstack([labels == 0, labels == 1]) * np.sqrt(weights)[:, None]
    joint = (seen.T @ seen).reshape(2, count, 2, count).transpose(1, 3, 0, 2)
    reachable = (np.einsum("iiaa->ia", joint) > 0).all(axis=1)
    unobservable = (joint == 0).any(axis=(2, 3))[reachable][:, reachable]
    if np.sum(unobservable.sum(axis=1) ** 2.0) > _MOST_HIDDEN_WORK:
        return None
    first, second = np.triu_indices(count)
    return PairProbabilities(np.column_stack([first, second]), joint[first, second], None)


def _counted(labels: Ints, weights: Floats, pairs: Ints) -> Floats:
    """pairs × 2 × 2. Draws of equal weight are counted 64 at a time, as the bits of a word."""
    joint = np.zeros((len(pairs), 2, 2))
    if np.ptp(weights):
        seen = [np.ascontiguousarray((labels == exposure).T) for exposure in (0, 1)]
    else:
        seen = [_as_words(labels == exposure) for exposure in (0, 1)]
    step = max(_STRIP_CELLS // seen[0].shape[1], 1)
    for start in range(0, len(pairs), step):
        first, second = pairs[start : start + step].T
        for a, b in np.ndindex(2, 2):
            both = seen[a][first] & seen[b][second]
            joint[start : start + step, a, b] = (
                both @ weights
                if both.dtype == bool
                else np.bitwise_count(both).sum(axis=1) * weights[0]
            )
    return joint


def _as_words(marked: Bools) -> Ints:
    """From draws × units to units × words."""
    padded = np.pad(marked, ((0, -len(marked) % 64), (0, 0)))
    return np.ascontiguousarray(np.packbits(padded, axis=0).T).view(np.uint64)
