"""Listing and sampling the points of a region.

Points are built one variable at a time, each within what the linear conditions still allow. So a
thin region, such as a mixture, wastes few tries.
"""

from dataclasses import replace

import numpy as np

from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints


class _ConditionalRanges:
    """The range that the linear conditions leave to each variable, given those before it in
    `order`."""

    def __init__(self, region: Region, order: Ints) -> None:
        solved = region.pivots(order[::-1])[1]
        self.region = region
        self.order = order
        self.sides = np.vstack([region.all_inequalities, solved, -solved])
        self.allowance = region.allowance(self.sides) / 2

    def interval(self, position: int, points: Floats) -> tuple[Floats, Floats, float]:
        """Find the least and greatest setting for each point, and the rounding that they may have.

        `points` holds the settings of the earlier variables, in `order`.
        """
        region = self.region
        variable = self.order[position]
        later = self.order[position + 1 :]
        low, high = (np.full(len(points), end[variable]) for end in (region.low, region.high))
        slack = 0.0
        for side, allowance in zip(self.sides, self.allowance, strict=True):
            if slope := side[variable]:
                least = np.minimum(
                    side[later] * region.low[later], side[later] * region.high[later]
                )
                end = (side[-1] - least.sum() - points @ side[self.order[:position]]) / slope
                low, high = (
                    (low, np.minimum(high, end)) if slope > 0 else (np.maximum(low, end), high)
                )
                slack = max(slack, allowance / abs(slope))
        return low, high, slack

    def level_range(self, position: int, points: Floats) -> tuple[Ints, Ints]:
        """Find, for each point, the first level that fits and how many do."""
        low, high, slack = self.interval(position, points)
        levels = self.region.levels[self.order[position]]
        first = np.searchsorted(levels, low - slack)
        return first, np.maximum(np.searchsorted(levels, high + slack, side="right") - first, 0)


def listed(region: Region, most: int) -> Floats | None:
    """List every combination of levels that meets the linear conditions, the last changing fastest.

    Returns None if there are more than `most`, even before the last variable is reached.
    """
    ranges = _ConditionalRanges(region, np.arange(region.size))
    points = np.zeros((1, 0))
    for variable, levels in enumerate(region.levels):
        first, counts = ranges.level_range(variable, points)
        if counts.sum() > most:
            return None
        places = np.arange(counts.sum()) + np.repeat(first + counts - np.cumsum(counts), counts)
        points = np.column_stack([np.repeat(points, counts, axis=0), levels[places]])
    return points


def _draw_points(
    region: Region, order: Ints, count: int, rng: np.random.Generator, spread: bool
) -> tuple[Floats, Floats]:
    """Draw points by Latin hypercube sampling, with weights that make them uniform on the region.

    With `spread` they favour the ends and middles of the ranges, and the weights mean nothing.
    """
    ranges = _ConditionalRanges(region, order)
    points = np.zeros((count, region.size))
    weights = np.ones(count)
    pivots = region.pivots(order[::-1])[0]
    # Optimal runs are mostly at the ends of their ranges, with some in the middle.
    at_ends = rng.random(count) ** 0.5
    at_landmarks = rng.choice([1, 1, 0.8, 0.3], count)
    for position, variable in enumerate(order.tolist()):
        shares = (rng.permutation(count) + rng.random(count)) / count
        if spread:
            landmarks = np.where(rng.random(count) < at_ends, rng.integers(2, size=count), 0.5)
            shares = np.where(rng.random(count) < at_landmarks, landmarks, shares)
        if len(levels := region.levels[variable]):
            first, counts = ranges.level_range(position, points[:, :position])
            places = first + np.minimum(shares * counts, counts - 1).astype(int)
            points[:, position] = levels[np.clip(places, 0, len(levels) - 1)]
            weights *= counts / len(levels)
        else:
            low, high, slack = ranges.interval(position, points[:, :position])
            settings = low * (1 - shares) + high * shares
            points[:, position] = np.clip(settings, region.low[variable], region.high[variable])
            width = np.maximum((high - low) / region.spans[variable], 1e-12)
            weights *= (high >= low - slack) * (1.0 if variable in pivots else width)
    points = points[:, np.argsort(order)]
    kept = (weights > 0) & region.contains(points)
    return points[kept], weights[kept]


def _order(region: Region, keys: Floats) -> Ints:
    """Order the variables by `keys`, with continuous ones last since they can solve an equation."""
    return np.lexsort([keys, region.continuous])


def spread_points(region: Region, count: int, rng: np.random.Generator) -> Floats:
    """Draw up to `count` distinct points: vertices, centres of faces, and some from anywhere."""
    found = np.zeros((0, region.size))
    orders = 12 if region.linearly_constrained.any() else 1
    combinations = np.prod([len(levels) or np.inf for levels in region.levels], dtype=float)
    for attempt in range(5):
        batch = count * 3**attempt // orders + 1
        fresh = [
            _draw_points(region, _order(region, rng.random(region.size)), batch, rng, spread=True)[
                0
            ]
            for _ in range(orders)
        ]
        found = np.unique(np.vstack([found, *fresh]), axis=0)
        if len(found) > count // 10 or len(found) == combinations:
            break
    return found[np.sort(rng.permutation(len(found))[:count])]


def uniform_points(region: Region, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw `count` points, and return those inside the region with weights that sum to 1.

    Weighted means over them estimate means under the uniform distribution.
    """
    points, weights = _draw_points(region, _order(region, region.spans), count, rng, spread=False)
    return points, weights / (weights.sum() or 1.0)


def grid_points(region: Region, count: int) -> Floats:
    """Build the region's part of a regular grid with a centre and at most `count` points.

    The result is empty if even three levels for each range would be too many.
    """
    size = np.prod([max(len(levels), 1) for levels in region.levels], dtype=float)
    ranges = int(region.continuous.sum())
    each = int((count / size) ** (1 / max(ranges, 1)) + 1e-9)
    each = max(
        (n for n in (3, 5, 11, 21, 41, 101, 201, 1001, 2001, 10_001) if n <= each), default=0
    )
    if not each or size > count:
        return np.zeros((0, region.size))
    levels = tuple(
        given if len(given) else spaced(low, high, each)
        for given, low, high in zip(region.levels, region.low, region.high, strict=True)
    )
    points = listed(replace(region, levels=levels), count)
    assert points is not None
    return points[region.contains(points)]


def spaced(low: float, high: float, count: int) -> Floats:
    """Space `count` settings evenly, rounded so that 0.3 does not appear as 0.30000000000000004."""
    settings = np.linspace(low, high, count)
    digits = 14 - int(np.floor(np.log10(np.abs(settings).max())))
    return np.clip(np.round(settings, digits), low, high) + 0.0 if abs(digits) < 22 else settings


def pinned(region: Region, variables: Ints, settings: Floats) -> Region:
    """Restrict a region to the points at which these variables have these settings."""
    low = region.low.copy()
    high = region.high.copy()
    levels = list(region.levels)
    low[variables] = high[variables] = settings
    for variable, setting in zip(variables, settings, strict=True):
        levels[variable] = np.array([setting])
    return replace(region, low=low, high=high, levels=tuple(levels))


def crossed(region: Region, parts: list[tuple[Ints, Floats]]) -> Floats:
    """Build every combination of the parts' rows. A part is some variables and their settings.

    A variable in no part stays at the low end of its range.
    """
    points = region.low[None].copy()
    for variables, settings in parts:
        points = np.repeat(points, len(settings), axis=0)
        points[:, variables] = np.tile(settings, (len(points) // len(settings), 1))
    return points
