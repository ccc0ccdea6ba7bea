"""Upper bounds on a sensitivity function over simplices, for a polynomial model of a mixture.

The function is g(x) = ‖(f(x), 1) @ sensitivity‖². On a simplex, f lies in the convex hull of its
Bernstein coefficients (Farin 1986, Triangular Bernstein–Bézier patches, Computer Aided Geometric
Design 3). As g is convex in f, it is at most its largest value at those coefficients.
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
    """Cover a region with simplices (cells × vertices × variables), or None if that does not suit.

    The simplices fill the linearly constrained variables' polytope, once for each setting of the
    other variables at which g can peak.
    """
    if (
        not region.linearly_constrained.any()
        or region.nonlinearly_constrained.any()
        or region.constrained_degree > 3
    ):
        return None
    others = end_settings(region)
    found = simplices(region)
    if found is None or found[0].shape[1] < 2:
        return None
    if not 0 < len(found[0]) * math.prod(len(settings) for _, settings in others) <= _MOST_CELLS:
        return None
    corners = np.vstack(list(found[0]))
    points = crossed(region, [*others, (np.flatnonzero(region.linearly_constrained), corners)])
    return points.reshape(-1, found[0].shape[1], region.size)


class Simplices:
    """Simplices as the `Cells` of a subdivision. Each cell is the array of its vertices."""

    def __init__(self, region: Region, sensitivity: Floats, cells: Floats) -> None:
        self.region = region
        self.sensitivity = sensitivity
        self.cells = cells
        corners = cells.shape[1]
        degree = max(int(region.constrained_degree), 1)
        choices = itertools.combinations_with_replacement(range(corners), degree)
        powers = np.array([np.bincount(choice, minlength=corners) for choice in choices])
        counts = [
            math.factorial(degree) / math.prod(map(math.factorial, power)) for power in powers
        ]
        self.lattice = powers / degree
        self.coefficients = np.linalg.inv((self.lattice[:, None] ** powers).prod(axis=2) * counts)
        self.edges = np.array(np.triu_indices(corners, 1))
        self.scales = np.ptp(cells, axis=(0, 1)) + 1e-300

    def whole(self) -> Floats:
        """The simplices that cover the region."""
        return self.cells

    def bounds(self, cells: Floats) -> tuple[Floats, Ints, float]:
        """Bound g on each simplex. Also returns its longest edge, and the largest g
        that was met."""
        points = self.lattice @ cells
        points[..., ~self.region.linearly_constrained] = cells[
            :, :1, ~self.region.linearly_constrained
        ]
        rows = self.region.regressors(points.reshape(-1, self.region.size))
        values = (rows @ self.sensitivity[:-1] + self.sensitivity[-1]).reshape(
            len(cells), len(self.lattice), -1
        )
        found = np.sqrt(((self.coefficients @ values) ** 2).sum(axis=2).max(axis=1))
        reach = np.linalg.norm(np.abs(rows).max(axis=0) @ np.abs(self.sensitivity[:-1]))
        found = np.fmin(found + 100 * limits.ROUNDING * reach, np.inf)
        lengths = (((cells[:, self.edges[0]] - cells[:, self.edges[1]]) / self.scales) ** 2).sum(
            axis=2
        )
        halved = np.where(lengths.max(axis=1) > 1e-20, lengths.argmax(axis=1), -1)
        return found**2, halved, float((values**2).sum(axis=2).max())

    def halves(self, cells: Floats, halved: Ints) -> Floats:
        """Cut each simplex in two at the midpoint of its edge `halved`."""
        each = np.arange(len(cells))
        ends = self.edges[:, halved]
        both = np.array([cells, cells])
        both[0, each, ends[0]] = both[1, each, ends[1]] = cells[each, ends].mean(axis=0)
        return both.reshape(-1, *cells.shape[1:])
