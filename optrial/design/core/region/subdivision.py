"""A maximum over a region from above: the cells with the highest bounds are halved until they
come down to a value that some point attains."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from optrial.numerics.linalg import Floats, Ints


class Cells(Protocol):
    def whole(self) -> Floats:
        """Cells that cover the region."""

    def bounds(self, cells: Floats) -> tuple[Floats, Ints, float]:
        """Each cell's bound, and where to halve it (−1: it is too small); and a value attained."""

    def halves(self, cells: Floats, halved: Ints) -> Floats:
        """The first halves, then the second."""


def subdivided_maximum(
    kind: Cells, batch: int, attained: float, tolerance: float, goes_on: Callable[[int], bool]
) -> tuple[float, int]:
    """The bound and the rounds that it took. It stops within `tolerance` of a value that is
    attained, or when `goes_on(rounds)` is false."""
    cells = kind.whole()
    rounds = 0
    settled = 0.0
    with np.errstate(all="ignore"):
        first = [kind.bounds(cells[start : start + batch]) for start in range(0, len(cells), batch)]
        bounds = np.concatenate([f[0] for f in first])
        halved = np.concatenate([f[1] for f in first])
        while True:
            open_ = (bounds > attained * (1 + tolerance)) & (halved >= 0)
            settled = max(settled, bounds[~open_].max(initial=0.0))
            if not open_.any() or not goes_on(rounds):
                return float(max(settled, bounds.max())), rounds
            ranked = np.flatnonzero(open_)
            ranked = ranked[np.argpartition(-bounds[ranked], min(batch, len(ranked) - 1))]
            worst = ranked[:batch]
            kept = ranked[batch:]
            halves = kind.halves(cells[worst], halved[worst])
            fresh, to_halve, reached = kind.bounds(halves)
            cells = np.concatenate([cells[kept], halves])
            halved = np.append(halved[kept], to_halve)
            bounds = np.append(bounds[kept], np.minimum(fresh, np.tile(bounds[worst], 2)))
            attained = max(attained, reached)
            rounds = rounds + 1
