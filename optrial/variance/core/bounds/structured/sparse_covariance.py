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
    """The joint probabilities of exposures, for the pairs of units that depend on each other."""

    units: Ints
    """pairs × 2, with i ≤ j."""
    joint: Floats
    """pairs × 2 × 2."""
    scope: str | None
    """What is assumed of the other pairs, unless they are exactly independent."""

    def probabilities(self, count: int) -> Floats:
        """Each of `count` units' probability of each exposure, from its pair with itself."""
        diagonal = self.units[:, 0] == self.units[:, 1]
        found = np.zeros((2, count))
        found[:, self.units[diagonal, 0]] = np.einsum("kaa->ak", self.joint[diagonal])
        return found

    def covariance(self, kept: Ints, probabilities: Floats) -> tuple[Any, Ints]:
        """The sparse A over the kept units, and its unobservable pairs.

        `probabilities` covers all the units.
        """
        place = np.full(probabilities.shape[1], -1)
        size = len(kept)
        place[kept] = np.arange(size)
        inside = (place[self.units] >= 0).all(axis=1)
        (i, j) = self.units[inside].T
        joint = self.joint[inside]
        half = scipy.sparse.csr_array((2 * size, 2 * size))
        unobservable = []
        for a, b in np.ndindex(2, 2):
            used = (i < j) | (a <= b)
            ends = np.array([a * size + place[i[used]], b * size + place[j[used]]])
            values = joint[used, a, b] / probabilities[a, i[used]] / probabilities[b, j[used]] - 1
            values *= np.where(ends[0] == ends[1], 0.5, 1 if a == b else -1)
            half = half + scipy.sparse.csr_array((values, tuple(ends)), half.shape)
            unobservable.append(
                ends[:, (values == (-1 if a == b else 1)) & (ends[0] != ends[1])]
            )  # never, to within rounding
        return (half + half.T).tocsr(), np.hstack(unobservable)


def dependent_pairs(
    design: Bernoulli | Complete, exposure: NeighbourExposure, monitor: Monitor
) -> PairProbabilities:
    """The joint probabilities under a declared design, for the units that are near each other.

    With set counts every pair depends a little. Leaving that out for far pairs in large blocks
    drops a term that, to first order, only lowers the variance.
    """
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
    """The probabilities for one of several arms, from those for being treated at all.

    Given who is treated, a block assigns its arms among them completely at random.
    """
    assert exposure.required_arms is not None
    clusters = design.cluster[pairs.units]
    blocks = design.block[clusters]
    in_arm = design.counts[blocks, exposure.arm]
    treated = design.treated[blocks]
    shares = in_arm / np.maximum(treated, 1)
    second = np.maximum(in_arm[:, 1] - 1, 0) / np.maximum(treated[:, 1] - 1, 1)
    second = np.where(blocks[:, 0] == blocks[:, 1], second, shares[:, 1])
    both = shares[:, 0] * np.where(clusters[:, 0] == clusters[:, 1], 1.0, second)
    factors = np.array([[np.ones(len(both)), shares[:, 1]], [shares[:, 0], both]])
    needs = np.array(exposure.required_arms)
    return pairs._replace(joint=pairs.joint * factors[needs][:, needs].transpose(2, 0, 1))
