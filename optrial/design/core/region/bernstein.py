"""Bounds on g(x) = ‖(f(x), 1) @ probe‖² over simplices, for a polynomial in a mixture.

On a simplex f lies in the convex hull of its Bernstein coefficients, and g is convex in f.
"""

import itertools
import math

import numpy as np

from optrial import limits
from optrial.design.core.region.points import crossed
from optrial.design.core.region.polytope import end_settings, simplices
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints

_MOST_CELLS = 50_000


def simplex_cells(region: Region) -> Floats | None:
    """Simplices in the linked variables, at each setting of the others that can be extreme."""
    if not region.linked.any() or region.conditioned.any() or region.linked_degree > 3:
        return None
    others = end_settings(region)
    found = simplices(region)
    if found is None or found[0].shape[1] < 2:
        return None
    if not 0 < len(found[0]) * math.prod(len(settings) for _, settings in others) <= _MOST_CELLS:
        return None
    corners = np.vstack(list(found[0]))
    points = crossed(region, [*others, (np.flatnonzero(region.linked), corners)])
    return points.reshape(-1, found[0].shape[1], region.size)


class Simplices:
    """A cell is its vertices."""

    def __init__(self, region: Region, probe: Floats, cells: Floats) -> None:
        self.region = region
        self.probe = probe
        self.cells = cells
        corners = cells.shape[1]
        degree = max(int(region.linked_degree), 1)
        choices = itertools.combinations_with_replacement(range(corners), degree)
        powers = np.array([np.bincount(choice, minlength=corners) for choice in choices])
        counts = [math.factorial(degree) / math.prod(map(math.factorial, own)) for own in powers]
        self.lattice = powers / degree
        self.coefficients = np.linalg.inv((self.lattice[:, None] ** powers).prod(axis=2) * counts)
        self.edges = np.array(np.triu_indices(corners, 1))
        self.scales = np.ptp(cells, axis=(0, 1)) + 1e-300

    def whole(self) -> Floats:
        return self.cells

    def bounds(self, cells: Floats) -> tuple[Floats, Ints, float]:
        points = self.lattice @ cells
        points[..., ~self.region.linked] = cells[:, :1, ~self.region.linked]
        rows = self.region.regressors(points.reshape(-1, self.region.size))
        values = (rows @ self.probe[:-1] + self.probe[-1]).reshape(
            len(cells), len(self.lattice), -1
        )
        found = np.sqrt(((self.coefficients @ values) ** 2).sum(axis=2).max(axis=1))
        reach = np.linalg.norm(np.abs(rows).max(axis=0) @ np.abs(self.probe[:-1]))
        found = np.fmin(found + 100 * limits.ROUNDING * reach, np.inf)
        lengths = (((cells[:, self.edges[0]] - cells[:, self.edges[1]]) / self.scales) ** 2).sum(
            axis=2
        )
        halved = np.where(lengths.max(axis=1) > 1e-20, lengths.argmax(axis=1), -1)
        return found**2, halved, float((values**2).sum(axis=2).max())

    def halves(self, cells: Floats, halved: Ints) -> Floats:
        each = np.arange(len(cells))
        ends = self.edges[:, halved]
        both = np.array([cells, cells])
        both[0, each, ends[0]] = both[1, each, ends[1]] = cells[each, ends].mean(axis=0)
        return both.reshape(-1, *cells.shape[1:])
