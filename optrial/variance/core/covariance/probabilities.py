"""Joint exposure probabilities in closed form, where the design has one."""

import itertools

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.exposure import Exposure, NeighbourExposure
from optrial.variance.core.randomization import Bernoulli, Randomization


def exact_joint(
    randomization: Randomization, exposure: Exposure, monitor: Monitor
) -> Floats | None:
    """P, 2n × 2n: the probability that two potential outcomes are both observed."""
    if not isinstance(exposure, NeighbourExposure):
        return None
    if exposure.network.nnz:
        independent = isinstance(randomization, Bernoulli)
        return _under_coins(randomization, exposure, monitor) if independent else None  # type: ignore[arg-type]
    labels = exposure.labels.reshape(-1, 2)
    units = len(labels)
    joint = np.zeros((2 * units, 2 * units))
    for first, second in itertools.product((0, 1), repeat=2):
        chances = randomization.joint(first, second)
        if chances is None:
            return None
        i, j = (np.flatnonzero(labels[:, z] >= 0) for z in (first, second))
        places = np.ix_(labels[i, first] * units + i, labels[j, second] * units + j)
        joint[places] += chances[np.ix_(i, j)]
    return joint


def _under_coins(design: Bernoulli, exposure: NeighbourExposure, monitor: Monitor) -> Floats:
    """Units are independent unless some coin reaches both."""
    with monitor.paused():
        from optrial.numerics.jit import compiling
        from optrial.variance.core.covariance.kernel_overlap import pair_probabilities

    units = len(design.cluster)
    members = scipy.sparse.csr_array((np.ones(units), (np.arange(units), design.cluster)))
    reach = (2 * exposure.network @ members + members).tocsr()
    reach.sort_indices()
    whole = [np.array(a, dtype=np.int64) for a in (reach.indptr, reach.indices, reach.data)]
    tables = (np.array(design.probability), exposure.starts, np.array(exposure.labels, np.int64))

    def blocks(pairs: Ints) -> Floats:
        return pair_probabilities(np.ascontiguousarray(pairs, dtype=np.int64), *whole, *tables)  # type: ignore[call-arg,arg-type]

    with compiling(monitor):
        blocks(np.zeros((0, 2), dtype=np.int64))
    overlap = scipy.sparse.triu(reach @ reach.T).tocoo()
    i, j = overlap.row, overlap.col
    found = blocks(np.column_stack([i, j]))
    marginal = np.zeros((2, units))
    marginal[:, i[i == j]] = np.einsum("kaa->ak", found[i == j])
    joint = np.outer(marginal, marginal)
    for a, b in itertools.product((0, 1), repeat=2):
        joint[a * units + i, b * units + j] = joint[b * units + j, a * units + i] = found[:, a, b]
    return joint
