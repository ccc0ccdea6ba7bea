"""Narrowing the factors' ranges to the part that a region's conditions leave of them.

Steps, tolerances and samples are all shares of the ranges. They would be far too coarse for
`x + y <= 1` with x up to a million. This is the bound tightening of global optimisation (Belotti,
Lee, Liberti, Margot and Wächter 2009): by linear programs for the linear conditions, and by
interval arithmetic on slices for the others.
"""

from dataclasses import replace

import numpy as np
import scipy.optimize

from optrial import limits
from optrial.design.core.region.intervals import enclose
from optrial.design.core.region.points import crossed
from optrial.design.core.region.region import Region
from optrial.models.graph import TABLE
from optrial.numerics.linalg import Floats

FEW_LEVELS = 50
"""A factor with up to this many levels has each of them examined separately."""
_MOST_BOXES = 100_000
_SLICES = 256
_ROUNDS = 12
_THIN = 0.1
"""A range is narrowed only if the region takes up less than this share of it."""


def narrowed(region: Region) -> Region:
    """Return the same set of points, with ranges at most about ten times as wide as that set.

    A narrowed range keeps a margin on both sides, so that the conditions alone decide which points
    are inside. A factor that the conditions hold at one setting keeps its range.
    """
    narrow = region
    finest = 1e4 * limits.ROUNDING
    for _ in range(_ROUNDS):
        ends = np.array([_linear_extent(narrow), _sliced_extent(narrow)])
        low = ends[:, 0].max(axis=0)
        high = ends[:, 1].min(axis=0)
        if (low > high + 1e-6 * narrow.spans).any():  # it is empty
            return region
        width = np.maximum(high - low, 1e-6 * narrow.spans)
        width = np.maximum(width, finest * np.abs(high))
        thin = narrow.continuous & (width < _THIN * narrow.spans)
        if not thin.any():
            break
        # Round ends give round points in the sample.
        unit = 10.0 ** np.floor(np.log10(width))
        low = np.maximum(np.floor(low / unit - 1) * unit, narrow.low)
        high = np.minimum(np.ceil(high / unit + 1) * unit, narrow.high)
        narrow = replace(
            narrow, low=np.where(thin, low, narrow.low), high=np.where(thin, high, narrow.high)
        )
    pinned = narrow.spans <= np.maximum(4 * finest * np.abs(narrow.high), 1e-24 * region.spans)
    return replace(
        region,
        low=np.where(pinned, region.low, narrow.low),
        high=np.where(pinned, region.high, narrow.high),
    )


def _linear_extent(region: Region) -> Floats:
    """Find the least and greatest value of each variable that the linear conditions allow.

    Each is computed from the program's multipliers, so it holds however well the solver did.
    """
    ends = np.array([region.low, region.high])
    sides = region.in_shares(region.closure.all_inequalities)
    normals = sides[:, :-1]
    for variable in np.flatnonzero(region.linearly_constrained & region.continuous):
        for end, sign in enumerate((1.0, -1.0)):
            aim = sign * np.eye(region.size)[variable]
            solved = scipy.optimize.linprog(aim, normals, sides[:, -1], bounds=(0, 1))
            if solved.success:
                prices = np.maximum(-solved.ineqlin.marginals, 0)
                least = np.minimum(aim + prices @ normals, 0).sum() - prices @ sides[:, -1]
                ends[end, variable] = region.low[variable] + sign * least * region.spans[variable]
    return ends


def _sliced_extent(region: Region) -> Floats:
    """Cut each range into slices, and find the outermost that the nonlinear conditions
    may allow."""
    ends = np.array([region.low, region.high])
    boxes = _level_boxes(region, _MOST_BOXES // _SLICES)
    if boxes is None:
        return ends
    for variable in np.flatnonzero(region.nonlinearly_constrained & region.continuous):
        cuts = np.linspace(region.low[variable], region.high[variable], _SLICES + 1)
        low, high = np.tile(boxes, (1, _SLICES, 1))
        low[:, variable] = np.repeat(cuts[:-1], boxes.shape[1])
        high[:, variable] = np.repeat(cuts[1:], boxes.shape[1])
        possible = enclose(region.graph, [region.inside], low, high)[1][:, 0] > 0
        if possible.any():
            ends[:, variable] = low[possible, variable].min(), high[possible, variable].max()
    return ends


def _level_boxes(region: Region, most: int) -> Floats | None:
    """Build a box, as low and high ends, for each combination of levels in nonlinear conditions.

    Only categories and factors with few levels are combined. None if there are more than `most`.
    """
    categories = region.graph.steps[region.graph.steps[:, 0] == TABLE, 1]
    listed = [
        variable
        for variable in np.flatnonzero(region.nonlinearly_constrained)
        if variable in categories or 0 < len(region.levels[variable]) <= FEW_LEVELS
    ]
    if np.prod([len(region.levels[variable]) for variable in listed], dtype=float) > most:
        return None
    low = crossed(region, [(np.array([v]), region.levels[v][:, None]) for v in listed])
    high = np.where(np.isin(np.arange(region.size), listed), low, region.high)
    return np.array([low, high])


def is_empty(region: Region) -> bool:
    """Whether interval arithmetic proves that no point meets the nonlinear conditions."""
    boxes = _level_boxes(region, _MOST_BOXES)
    return boxes is not None and not enclose(region.graph, [region.inside], *boxes)[1].any()
