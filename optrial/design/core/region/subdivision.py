"""Bounding the maximum of a function over a region from above, by spatial branch and bound.

The cells with the highest bounds are halved until those bounds come down to a value that some point
attains, as in the Moore–Skelboe algorithm (Skelboe 1974, Computation of rational interval
functions, BIT 14).
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from optrial.numerics.linalg import Floats, Ints


class Cells(Protocol):
    """A shape of cell, such as boxes or simplices, with a way to bound the function on each."""

    def whole(self) -> Floats:
        """Return cells that cover the region."""

    def bounds(self, cells: Floats) -> tuple[Floats, Ints, float]:
        """Return each cell's bound, where to halve it (−1 if too small), and a value attained."""

    def halves(self, cells: Floats, halved: Ints) -> Floats:
        """Cut the cells in two, and return all the first halves followed by all the second."""


def subdivided_maximum(
    shape: Cells, batch: int, attained: float, tolerance: float, may_continue: Callable[[int], bool]
) -> tuple[float, int]:
    """Return an upper bound on the maximum, and the number of rounds that it took.

    Each round halves up to `batch` cells. It stops within the relative `tolerance` of a value that
    is attained, or when `may_continue(rounds)` is false.
    """
    cells = shape.whole()
    rounds = 0
    settled = 0.0
    with np.errstate(all="ignore"):
        first = [
            shape.bounds(cells[start : start + batch]) for start in range(0, len(cells), batch)
        ]
        bounds = np.concatenate([f[0] for f in first])
        halved = np.concatenate([f[1] for f in first])
        while True:
            open_ = (bounds > attained * (1 + tolerance)) & (halved >= 0)
            settled = max(settled, bounds[~open_].max(initial=0.0))
            if not open_.any() or not may_continue(rounds):
                return float(max(settled, bounds.max())), rounds
            ranked = np.flatnonzero(open_)
            ranked = ranked[np.argpartition(-bounds[ranked], min(batch, len(ranked) - 1))]
            worst = ranked[:batch]
            kept = ranked[batch:]
            halves = shape.halves(cells[worst], halved[worst])
            fresh, to_halve, reached = shape.bounds(halves)
            cells = np.concatenate([cells[kept], halves])
            halved = np.append(halved[kept], to_halve)
            bounds = np.append(bounds[kept], np.minimum(fresh, np.tile(bounds[worst], 2)))
            attained = max(attained, reached)
            rounds += 1
