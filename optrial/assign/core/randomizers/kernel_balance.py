"""Swaps that balance a batch of draws and leave every unit's count in every arm as it is.

The imbalance of a draw is Σₐ ‖sₐ‖², where sₐ is the sum of the features in arm a, less its mean.
If groups i and j are in arms a and b, swapping them changes that by

    2 (s_b − sₐ)·δ + 2 ‖δ‖²,    δ = φᵢ − φⱼ.

Such a swap is made only together with one in a draw that has them the other way round.
"""

import numpy as np
from numpy.typing import NDArray

from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.linalg import Floats, Ints

Singles = NDArray[np.float32]


@lean_kernel
def swap_pairs(
    arms: Ints,
    sums: Singles,
    room: Ints,
    features: Singles,
    stratum: Ints,
    pairs: Ints,
    heat: Floats,
    noise: Floats,
    matched: bool,
    step: Singles,
    waiting: Ints,
    costs: Floats,
) -> None:
    """Visit each pair of groups once, at its own temperature.

    Args:
        arms: groups × draws.
        sums: draws × arms × features.
        room: strata × arms × draws × 2: how far each count may fall, and how far it may rise.
        pairs: visits × 3: two groups, and a place in `noise`.
        noise: Standard logistic numbers.
        matched: If false, each draw swaps on its own, as it may when it has a mirror image.
        step: Scratch for δ.
        waiting: Scratch, arms × arms: the best draw so far that has no partner.
        costs: Scratch for their changes.
    """
    draws = sums.shape[0]
    count = sums.shape[1]
    for visit in range(len(pairs)):
        i = pairs[visit, 0]
        j = pairs[visit, 1]
        place = pairs[visit, 2]
        s = stratum[i]
        t = stratum[j]
        length = np.float32(0)
        for k in range(len(step)):
            step[k] = features[i, k] - features[j, k]
            length += step[k] * step[k]
        for a in range(count):
            for b in range(count):
                costs[a, b] = np.inf
        d = place % draws
        for turn in range(draws):
            d = d + 1 if d + 1 < draws else 0
            a = arms[i, d]
            b = arms[j, d]
            if a == b:
                continue
            if s != t and not (
                room[s, a, d, 0] and room[s, b, d, 1] and room[t, b, d, 0] and room[t, a, d, 1]
            ):
                continue
            change = length
            for k in range(len(step)):
                change += (sums[d, b, k] - sums[d, a, k]) * step[k]
            cost = 2 * change + heat[visit] * noise[place + turn]
            if not matched:
                if cost < 0:
                    _swap(arms, sums, room, step, i, j, s, t, d)
            elif cost + costs[b, a] < 0:
                _swap(arms, sums, room, step, i, j, s, t, d)
                _swap(arms, sums, room, step, i, j, s, t, waiting[b, a])
                costs[b, a] = np.inf
            elif cost < costs[a, b]:
                costs[a, b] = cost
                waiting[a, b] = d


@inner_kernel
def _swap(
    arms: Ints, sums: Singles, room: Ints, step: Singles, i: int, j: int, s: int, t: int, d: int
) -> None:
    a = arms[i, d]
    b = arms[j, d]
    arms[i, d] = b
    arms[j, d] = a
    for k in range(len(step)):
        sums[d, a, k] -= step[k]
        sums[d, b, k] += step[k]
    if s != t:
        for side in range(2):
            shift = 2 * side - 1
            room[s, a, d, side] += shift
            room[s, b, d, side] -= shift
            room[t, b, d, side] += shift
            room[t, a, d, side] -= shift
