"""Joint exposure probabilities in closed form, where the design has one."""

import itertools

import numpy as np

from optrial.exposure.mapping import Exposure, NeighbourExposure
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.covariance.network import Neighbourhoods
from optrial.variance.core.randomization import Bernoulli, Complete, Randomization


def exact_joint(
    randomization: Randomization, exposure: Exposure, monitor: Monitor
) -> Floats | None:
    """P, the probability that two potential outcomes are both observed, if it has a closed form."""
    if not isinstance(exposure, NeighbourExposure):
        return None
    if exposure.network.nnz:
        if not isinstance(randomization, Bernoulli | Complete):
            return None
        return _on_network(Neighbourhoods(randomization, exposure), monitor)
    labels = exposure.labels.reshape(-1, 2)
    units = len(labels)
    joint = np.zeros((2 * units, 2 * units))
    for first, second in itertools.product((0, 1), repeat=2):
        probabilities = randomization.joint(first, second)
        if probabilities is None:
            return None
        i, j = (np.flatnonzero(labels[:, z] >= 0) for z in (first, second))
        places = np.ix_(labels[i, first] * units + i, labels[j, second] * units + j)
        joint[places] += probabilities[np.ix_(i, j)]
    return joint


def _on_network(reached: Neighbourhoods, monitor: Monitor) -> Floats | None:
    """P on a network, where two units are independent unless some coin or block reaches both."""
    if not reached.affordable():
        return None
    pairs = reached.dependent()
    units = len(reached.design.cluster)
    (i, j) = pairs.T
    found = reached.joint(pairs, monitor)
    marginal = np.zeros((2, units))
    marginal[:, i[i == j]] = np.einsum("kaa->ak", found[i == j])
    joint = np.outer(marginal, marginal)
    for a, b in itertools.product((0, 1), repeat=2):
        joint[a * units + i, b * units + j] = joint[b * units + j, a * units + i] = found[:, a, b]
    return joint
