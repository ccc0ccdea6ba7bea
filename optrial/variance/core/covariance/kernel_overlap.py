"""Joint exposure probabilities of two units whose neighbourhoods share independent coins."""

import numpy as np

from optrial.numerics.jit import inner_kernel, kernel
from optrial.numerics.linalg import Floats, Ints


@kernel
def pair_probabilities(
    pairs: Ints,
    ends: Ints,
    coins: Ints,
    steps: Ints,
    probabilities: Floats,
    starts: Ints,
    labels: Ints,
) -> Floats:
    """The probability of each pair of exposures, for these pairs of units: pairs × 2 × 2.

    Unit i's state is the sum of `steps` over its coins that come up. Its coins are
    `coins[ends[i]:ends[i + 1]]`, in order. Only sums of products of probabilities occur, so an
    impossible pair comes out as exactly 0.
    """
    widest = 0
    for unit in range(len(starts) - 1):
        widest = max(widest, starts[unit + 1] - starts[unit])
    result = np.empty((len(pairs), 2, 2))
    shared = np.empty((widest, widest))
    unshared = np.empty((2, widest))
    given = np.empty((4, widest))
    result[:] = 0.0
    for row in range(len(pairs)):
        i = pairs[row, 0]
        j = pairs[row, 1]
        unshared[0, 0] = unshared[1, 0] = shared[0, 0] = 1.0
        p = ends[i]
        q = ends[j]
        top_i = 0
        top_j = 0
        reach_i = 0
        reach_j = 0
        while p < ends[i + 1] or q < ends[j + 1]:
            if q == ends[j + 1] or (p < ends[i + 1] and coins[p] < coins[q]):
                _toss(unshared[:1], 0, top_i, 0, steps[p], probabilities[coins[p]])
                top_i += steps[p]
                p += 1
            elif p == ends[i + 1] or coins[q] < coins[p]:
                _toss(unshared[1:], 0, top_j, 0, steps[q], probabilities[coins[q]])
                top_j += steps[q]
                q += 1
            else:
                _toss(shared, reach_i, reach_j, steps[p], steps[q], probabilities[coins[p]])
                reach_i += steps[p]
                reach_j += steps[q]
                p += 1
                q += 1
        _condition(given[:2], unshared[0], top_i, reach_i, labels[starts[i] :])
        _condition(given[2:], unshared[1], top_j, reach_j, labels[starts[j] :])
        for s in range(reach_i + 1):
            for u in range(reach_j + 1):
                for k in range(4):
                    result[row, k // 2, k % 2] += (
                        shared[s, u] * given[k // 2, s] * given[2 + k % 2, u]
                    )
    return result


@inner_kernel
def _toss(
    table: Floats, rows: int, columns: int, down: int, across: int, probability: float
) -> None:
    """Add a coin that moves the state by (down, across) to a distribution, in place."""
    for s in range(rows + down, -1, -1):
        for u in range(columns + across, -1, -1):
            stays = table[s, u] if s <= rows and u <= columns else 0.0
            moves = table[s - down, u - across] if s >= down and u >= across else 0.0
            table[s, u] = (1.0 - probability) * stays + probability * moves


@inner_kernel
def _condition(given: Floats, unshared: Floats, top: int, reach: int, labels: Ints) -> None:
    """given[e, s] = Pr(exposure e | the shared coins add s)."""
    for s in range(reach + 1):
        given[0, s] = given[1, s] = 0.0
        for x in range(top + 1):
            if labels[s + x] >= 0:
                given[labels[s + x], s] += unshared[x]
