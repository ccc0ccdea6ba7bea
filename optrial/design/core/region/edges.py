"""Generalised linear models of first order, whose sensitivity peaks on an edge of the box.

Their regressors are s(η)·(1, x), with η linear in x. Where η is fixed they are linear in x, so the
sensitivity function is convex there, and peaks at a vertex of that slice of the box. Every such
vertex lies on an edge of the box. Yang, Zhang and Huang (2011, Optimal designs for generalized
linear models with multiple design variables, Statistica Sinica 21) use the same structure.
"""

import math

import numpy as np

from optrial.design.core.region.boxes import Boxes, enumerated_variables
from optrial.design.core.region.points import crossed
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints

_MOST_EDGES = 30_000
_MOST_POINTS = 200_000


def _ranges(region: Region) -> Ints:
    """The continuous variables on which the model depends."""
    return np.flatnonzero(region.continuous & (region.degrees[region.rows] > 0).any(axis=0))


def fits_edges(region: Region) -> bool:
    """Whether the region is a box, and the regressors are linear wherever some linear node is
    fixed.

    The other variables are held fixed in this, so they may enter in any way.
    """
    ranges = _ranges(region)
    if not region.is_box or len(ranges) < 2 or not len(region.slopes):
        return False
    levels = math.prod(len(region.levels[variable]) for variable in enumerated_variables(region))
    if levels * len(ranges) * 2 ** (len(ranges) - 1) > _MOST_EDGES:
        return False
    together = region.continuous[None]
    degrees = region.graph.degrees(together)[:, 0]
    needed = region.graph.needed(region.rows)
    predictors = needed[degrees[needed] == 1][::-1]  # η is among the last, before its multiples
    return any(
        region.graph.degrees(together, held=int(node))[region.rows].max() <= 1
        for node in predictors[:12]
    )


def _edges(region: Region, boxes: Floats) -> Floats:
    """Replace each box (its low and high ends) by its edges along the continuous variables."""
    ranges = _ranges(region)
    found = []
    for along in ranges:
        others = ranges[ranges != along]
        ends = [(np.array([v]), np.array([[region.low[v]], [region.high[v]]])) for v in others]
        corners = crossed(region, ends)[:, others]
        cells = np.repeat(boxes, len(corners), axis=0)
        cells[:, :, others] = np.tile(corners, (len(boxes), 1))[:, None]
        found.append(cells)
    return np.concatenate(found)


class Edges(Boxes):
    """The edges of a box, as the `Cells` of a subdivision. Only for a region that `fits_edges`."""

    def whole(self) -> Floats:
        """All the edges, for each combination of the enumerated levels."""
        return _edges(self.region, super().whole())


def edge_points(region: Region) -> Floats:
    """Evenly spaced points on the edges. Other variables with many levels are at their ends."""
    cells = Edges(region, np.zeros((1, 1, 1)), np.zeros((1, 0))).whole()
    shares = np.linspace(0, 1, int(np.clip(_MOST_POINTS / len(cells), 5, 41)))[:, None, None]
    shares = np.where(region.continuous, shares, np.round(shares))
    return np.asarray(cells[:, 0] * (1 - shares) + cells[:, 1] * shares).reshape(-1, region.size)
