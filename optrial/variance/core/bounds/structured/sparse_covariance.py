"""Horvitz–Thompson's covariance on a network, for the pairs of units that depend on each other."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from optrial.exposure.mapping import NeighbourExposure
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.covariance.network import Neighbourhoods
from optrial.variance.core.randomization import Bernoulli, Complete
from optrial.variance.core.several_arms import SeveralArms

_FEW_UNITS = 400
_SMALL_BLOCK = 40


class PairProbabilities(NamedTuple):
    units: Ints
    """pairs × 2, with i ≤ j."""
    joint: Floats
    """pairs × 2 × 2."""
    scope: str | None

    def probabilities(self, count: int) -> Floats:
        own = self.units[:, 0] == self.units[:, 1]
        found = np.zeros((2, count))
        found[:, self.units[own, 0]] = np.einsum("kaa->ak", self.joint[own])
        return found

    def covariance(self, kept: Ints, probabilities: Floats) -> tuple[Any, Ints]:
        """A over the kept units, and its hidden pairs. `chances` covers all units."""
        place = np.full(probabilities.shape[1], -1)
        size = len(kept)
        place[kept] = np.arange(size)
        inside = (place[self.units] >= 0).all(axis=1)
        (i, j) = self.units[inside].T
        joint = self.joint[inside]
        half = scipy.sparse.csr_array((2 * size, 2 * size))
        hidden = []
        for a, b in np.ndindex(2, 2):
            used = (i < j) | (a <= b)
            ends = np.array([a * size + place[i[used]], b * size + place[j[used]]])
            values = joint[used, a, b] / probabilities[a, i[used]] / probabilities[b, j[used]] - 1
            values *= np.where(ends[0] == ends[1], 0.5, 1 if a == b else -1)
            half = half + scipy.sparse.csr_array((values, tuple(ends)), half.shape)
            hidden.append(
                ends[:, (values == (-1 if a == b else 1)) & (ends[0] != ends[1])]
            )  # never, to within rounding
        return (half + half.T).tocsr(), np.hstack(hidden)


def dependent_pairs(
    design: Bernoulli | Complete, exposure: NeighbourExposure, monitor: Monitor
) -> PairProbabilities:
    """With set counts every pair depends a little. Leaving that out for far pairs in large blocks
    drops a term that, to first order, only lowers the variance."""
    reached = Neighbourhoods(design, exposure)
    scope = None
    largest = np.inf if len(design.cluster) <= _FEW_UNITS else _SMALL_BLOCK
    pairs = reached.dependent(largest)
    if isinstance(design, Complete) and not reached.affordable(pairs):
        coins = Bernoulli(design.cluster, (design.treated / design.sizes)[design.block])
        reached = Neighbourhoods(coins, exposure)
        scope = "set counts are taken for coin flips"
        pairs = reached.dependent()
    elif isinstance(design, Complete) and design.sizes.max() > largest:
        scope = "units that share only a large block are taken to be independent"
    return PairProbabilities(pairs, reached.joint(pairs, monitor), scope)


def in_one_arm(
    pairs: PairProbabilities, design: SeveralArms, exposure: NeighbourExposure
) -> PairProbabilities:
    """From pairs for any treatment. Given who is treated, a block deals its arms out evenly."""
    assert exposure.required_arms is not None
    clusters = design.cluster[pairs.units]
    blocks = design.block[clusters]
    own = design.counts[blocks, exposure.arm]
    treated = design.treated[blocks]
    shares = own / np.maximum(treated, 1)
    second = np.maximum(own[:, 1] - 1, 0) / np.maximum(treated[:, 1] - 1, 1)
    second = np.where(blocks[:, 0] == blocks[:, 1], second, shares[:, 1])
    both = shares[:, 0] * np.where(clusters[:, 0] == clusters[:, 1], 1.0, second)
    factors = np.array([[np.ones(len(both)), shares[:, 1]], [shares[:, 0], both]])
    needs = np.array(exposure.required_arms)
    return pairs._replace(joint=pairs.joint * factors[needs][:, needs].transpose(2, 0, 1))
