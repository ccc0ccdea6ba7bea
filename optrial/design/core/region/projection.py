"""Moving points that lie outside a region into it.

Each step goes straight to the wall that a point is beyond, as in the relaxation method of Agmon
(1954). A curved wall is replaced by its tangent.
"""

import numpy as np

from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Bools, Floats

_SWEEPS = 40
_STEP = 1e-6
"""For the slopes of a curved wall, as a share of each range."""


def projected(region: Region, points: Floats, movable: Bools) -> Floats:
    """The points, with those outside moved by the continuous ones of their `movable` variables.

    Some may still be outside, so the caller checks.
    """
    points = points.copy()
    spans = region.spans * (movable & region.continuous)
    for sweep in range(_SWEEPS if spans.any() else 0):
        outside = np.flatnonzero(~region.contains(points))
        if not len(outside):
            break
        moved = points[outside]
        for side in region.sides:
            excess = moved @ side[:-1] - side[-1]
            moved = _stepped(region, moved, excess, side[:-1] * spans)
        for margin in region.margins.tolist():
            excess, slopes = _tangent(region, margin, moved, spans)
            # Newton's steps reach a convex wall from outside, so they go a little further.
            moved = _stepped(region, moved, excess * (1 + 0.5 * (sweep % 2)), slopes)
        points[outside] = moved
    return points


def _tangent(region: Region, margin: int, points: Floats, spans: Floats) -> tuple[Floats, Floats]:
    """A condition's g(x), and its slopes by shares of the ranges."""
    excess = region.tape.values([margin], points)
    slopes = np.zeros_like(points)
    for variable in np.flatnonzero(spans):
        step = _STEP * spans * (np.arange(region.size) == variable)
        with np.errstate(invalid="ignore"):
            slopes[:, [variable]] = (region.tape.values([margin], points + step) - excess) / _STEP
    return excess[:, 0], slopes


def _stepped(region: Region, points: Floats, excess: Floats, slopes: Floats) -> Floats:
    """The shortest step that takes away any `excess`, by variables that have room for it."""
    slopes = slopes * np.where(slopes > 0, points > region.low, points < region.high)
    with np.errstate(all="ignore"):
        lengths = np.maximum(excess, 0) / (slopes**2).sum(axis=1)
        steps = lengths[:, None] * slopes * region.spans
    steps = np.where(np.isfinite(steps), steps, 0.0)
    return np.asarray(np.clip(points - steps, region.low, region.high))
