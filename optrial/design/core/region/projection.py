"""Moving points that lie outside a region into it.

Each step projects a point on the boundary of an inequality that it breaks, as in the relaxation
method of Agmon (1954, Canadian Journal of Mathematics 6). A nonlinear inequality is replaced by its
tangent.
"""

import numpy as np

from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Bools, Floats

_SWEEPS = 40
_STEP = 1e-6
"""For the slopes of a nonlinear inequality, as a share of each range."""


def projected(region: Region, points: Floats, movable: Bools) -> Floats:
    """Move the points that are outside the region, changing only continuous `movable` variables.

    Some may still be outside, so the caller checks.
    """
    points = points.copy()
    spans = region.spans * (movable & region.continuous)
    for sweep in range(_SWEEPS if spans.any() else 0):
        outside = np.flatnonzero(~region.contains(points))
        if not len(outside):
            break
        moved = points[outside]
        for side in region.all_inequalities:
            excess = moved @ side[:-1] - side[-1]
            moved = _stepped(region, moved, excess, side[:-1] * spans)
        for margin in region.nonlinear_inequalities.tolist():
            excess, slopes = _tangent(region, margin, moved, spans)
            # Newton's steps near a convex boundary without crossing it, so every other is longer.
            moved = _stepped(region, moved, excess * (1 + 0.5 * (sweep % 2)), slopes)
        points[outside] = moved
    return points


def _tangent(region: Region, margin: int, points: Floats, spans: Floats) -> tuple[Floats, Floats]:
    """Evaluate a condition's g(x), and its derivatives by shares of the ranges."""
    excess = region.graph.values([margin], points)
    slopes = np.zeros_like(points)
    for variable in np.flatnonzero(spans):
        step = _STEP * spans * (np.arange(region.size) == variable)
        with np.errstate(invalid="ignore"):
            slopes[:, [variable]] = (region.graph.values([margin], points + step) - excess) / _STEP
    return excess[:, 0], slopes


def _stepped(region: Region, points: Floats, excess: Floats, slopes: Floats) -> Floats:
    """Take the shortest step that removes any `excess`, in the variables that have room to move."""
    slopes = slopes * np.where(slopes > 0, points > region.low, points < region.high)
    with np.errstate(all="ignore"):
        lengths = np.maximum(excess, 0) / (slopes**2).sum(axis=1)
        steps = lengths[:, None] * slopes * region.spans
    steps = np.where(np.isfinite(steps), steps, 0.0)
    return np.asarray(np.clip(points - steps, region.low, region.high))
