"""Joint exposure probabilities of two units when each block treats a set number of clusters.

That is independent coins, given each block's total. If the two units' neighbourhoods touch m of a
block's N coins, a pattern with k of them up has the probability

    (T)ₖ (N − T)ₘ₋ₖ / (N)ₘ

in falling powers, for T treated. So the coins are tossed with a count, which is then weighted away.
"""

import math

import numpy as np

from optrial.numerics.jit import inner_kernel, kernel
from optrial.numerics.linalg import Floats, Ints


@kernel
def block_probabilities(
    pairs: Ints,
    ends: Ints,
    coins: Ints,
    steps: Ints,
    block: Ints,
    sizes: Ints,
    treated: Floats,
    starts: Ints,
    labels: Ints,
    caps: Ints,
) -> Floats:
    """As `pair_probabilities`, when each block treats a set number. Coins are numbered by block.

    Past `caps[i]` treated neighbours, unit i's exposure does not change.
    """
    widest = 2
    most = 0
    for unit in range(len(caps)):
        widest = max(widest, 2 * caps[unit] + 2)
        most = max(most, ends[unit + 1] - ends[unit])
    table = np.empty((widest, widest, 2 * most + 1))
    result = np.zeros((len(pairs), 2, 2))
    for row in range(len(pairs)):
        i = pairs[row, 0]
        j = pairs[row, 1]
        rows = 2 * caps[i] + 2
        columns = 2 * caps[j] + 2
        for s in range(rows):
            for u in range(columns):
                table[s, u, 0] = 1.0 if s + u == 0 else 0.0
        p = ends[i]
        q = ends[j]
        tossed = 0
        coin = min(coins[p], coins[q])
        while coin < len(block):
            down = across = 0
            if p < ends[i + 1] and coins[p] == coin:
                down = steps[p]
                p = p + 1
            if q < ends[j + 1] and coins[q] == coin:
                across = steps[q]
                q = q + 1
            in_block = block[coin]
            _toss(table, rows, columns, tossed, down, across, treated[in_block] / sizes[in_block])
            tossed += 1
            coin = min(
                coins[p] if p < ends[i + 1] else len(block),
                coins[q] if q < ends[j + 1] else len(block),
            )
            if coin == len(block) or block[coin] != in_block:
                _weigh(table, rows, columns, tossed, sizes[in_block], treated[in_block])
                tossed = 0
        for s in range(rows):
            for u in range(columns):
                first = labels[starts[i] + s]
                second = labels[starts[j] + u]
                if first >= 0 and second >= 0:
                    result[row, first, second] += table[s, u, 0]
    return result


@inner_kernel
def _moved(state: int, step: int, states: int) -> int:
    """State 2t + z after a step 2a + b, with t capped."""
    return min((state >> 1) + (step >> 1), states // 2 - 1) * 2 + ((state | step) & 1)


@inner_kernel
def _toss(
    table: Floats, rows: int, columns: int, tossed: int, down: int, across: int, probability: float
) -> None:
    """Adds one coin to the joint distribution of the two states and the count, in place.

    States only rise, so going downwards reads each one before anything is added to it.
    """
    for s in range(rows - 1, -1, -1):
        for u in range(columns - 1, -1, -1):
            table[s, u, tossed + 1] = 0.0
            to_s = _moved(s, down, rows)
            to_u = _moved(u, across, columns)
            for k in range(tossed, -1, -1):
                mass = table[s, u, k]
                table[s, u, k] = (1.0 - probability) * mass
                table[to_s, to_u, k + 1] += probability * mass


@inner_kernel
def _weigh(table: Floats, rows: int, columns: int, tossed: int, size: int, treated: float) -> None:
    """Sum over the count. A fractional `treated` is rounded up or down at random."""
    fewer = int(treated)
    probability = treated / size
    for k in range(tossed + 1):
        tied = size > 1 and 0 < treated < size
        ratio = 0.0 if tied else 1.0
        for count in range(fewer, fewer + 2):
            if tied and k <= count and tossed - k <= size - count:
                logarithm = _falling(count, k) + _falling(size - count, tossed - k)
                logarithm -= _falling(size, tossed) + k * math.log(probability)
                logarithm -= (tossed - k) * math.log1p(-probability)
                ratio += (1.0 - abs(count - treated)) * math.exp(logarithm)
        for s in range(rows):
            for u in range(columns):
                table[s, u, 0] = (table[s, u, 0] if k else 0.0) + ratio * table[s, u, k]


@inner_kernel
def _falling(top: int, count: int) -> float:
    """The logarithm of top (top − 1) … (top − count + 1). lgamma loses digits in large blocks."""
    total = 0.0
    product = 1.0
    for k in range(count):
        product *= top - k
        if product > 1e250:
            total = total + math.log(product)
            product = 1.0
    return total + math.log(product)
