"""Points of a region, built one variable at a time, so that those outside are never made."""

from dataclasses import replace

import numpy as np

from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints


class _Walk:
    """What the linear conditions leave to each variable, once those before it are set."""

    def __init__(self, region: Region, order: Ints) -> None:
        solved = region.pivots(order[::-1])[1]
        self.region = region
        self.order = order
        self.sides = np.vstack([region.sides, solved, -solved])
        self.allowance = region.allowance(self.sides) / 2

    def room(self, position: int, points: Floats) -> tuple[Floats, Floats, float]:
        """The ends, and their rounding. `points` has the earlier variables in the walk's order."""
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
        """The first level that fits, and how many do."""
        low, high, slack = self.room(position, points)
        levels = self.region.levels[self.order[position]]
        first = np.searchsorted(levels, low - slack)
        return first, np.maximum(np.searchsorted(levels, high + slack, side="right") - first, 0)


def listed(region: Region, most: int) -> Floats | None:
    """Every point of a region of levels that meets the linear conditions, the last variable
    changing fastest; or None if more than `most` are met on the way."""
    walk = _Walk(region, np.arange(region.size))
    points = np.zeros((1, 0))
    for variable, levels in enumerate(region.levels):
        first, counts = walk.level_range(variable, points)
        if counts.sum() > most:
            return None
        places = np.arange(counts.sum()) + np.repeat(first + counts - np.cumsum(counts), counts)
        points = np.column_stack([np.repeat(points, counts, axis=0), levels[places]])
    return points


def _drawn(
    region: Region, order: Ints, count: int, rng: np.random.Generator, spread: bool
) -> tuple[Floats, Floats]:
    """Points, and weights under which they are uniform unless they are `spread`."""
    walk = _Walk(region, order)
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
            first, counts = walk.level_range(position, points[:, :position])
            places = first + np.minimum(shares * counts, counts - 1).astype(int)
            points[:, position] = levels[np.clip(places, 0, len(levels) - 1)]
            weights *= counts / len(levels)
        else:
            low, high, slack = walk.room(position, points[:, :position])
            settings = low * (1 - shares) + high * shares
            points[:, position] = np.clip(settings, region.low[variable], region.high[variable])
            width = np.maximum((high - low) / region.spans[variable], 1e-12)
            weights *= (high >= low - slack) * (1.0 if variable in pivots else width)
    points = points[:, np.argsort(order)]
    kept = (weights > 0) & region.contains(points)
    return points[kept], weights[kept]


def _order(region: Region, keys: Floats) -> Ints:
    """Continuous variables go last, since they can close an equation."""
    return np.lexsort([keys, region.continuous])


def spread_points(region: Region, count: int, rng: np.random.Generator) -> Floats:
    """Up to about `count` different points: vertices, centres of faces, and some anywhere."""
    found = np.zeros((0, region.size))
    orders = 12 if region.linked.any() else 1
    combinations = np.prod([len(levels) or np.inf for levels in region.levels], dtype=float)
    for attempt in range(5):
        batch = count * 3**attempt // orders + 1
        fresh = [
            _drawn(region, _order(region, rng.random(region.size)), batch, rng, spread=True)[0]
            for _ in range(orders)
        ]
        found = np.unique(np.vstack([found, *fresh]), axis=0)
        if len(found) > count // 10 or len(found) == combinations:
            break
    return found[np.sort(rng.permutation(len(found))[:count])]


def uniform_points(region: Region, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Those of `count` tries that fall inside, and their weights, which sum to 1."""
    points, weights = _drawn(region, _order(region, region.spans), count, rng, spread=False)
    return points, weights / (weights.sum() or 1.0)


def grid_points(region: Region, count: int) -> Floats:
    """A regular grid of up to `count` points with its centre, if one is that small."""
    size = np.prod([max(len(levels), 1) for levels in region.levels], dtype=float)
    ranges = int(region.continuous.sum())
    each = int((count / size) ** (1 / max(ranges, 1)) + 1e-9)
    each = max(
        (n for n in (3, 5, 11, 21, 41, 101, 201, 1001, 2001, 10_001) if n <= each), default=0
    )
    if not each or size > count:
        return np.zeros((0, region.size))
    levels = tuple(
        own if len(own) else spaced(low, high, each)
        for own, low, high in zip(region.levels, region.low, region.high, strict=True)
    )
    points = listed(replace(region, levels=levels), count)
    assert points is not None
    return points[region.contains(points)]


def spaced(low: float, high: float, count: int) -> Floats:
    """Evenly, and without the digits that only binary fractions have."""
    settings = np.linspace(low, high, count)
    digits = 14 - int(np.floor(np.log10(np.abs(settings).max())))
    return np.clip(np.round(settings, digits), low, high) + 0.0 if abs(digits) < 22 else settings


def pinned(region: Region, variables: Ints, settings: Floats) -> Region:
    """The part of the region in which these variables have these settings."""
    low = region.low.copy()
    high = region.high.copy()
    levels = list(region.levels)
    low[variables] = high[variables] = settings
    for variable, setting in zip(variables, settings, strict=True):
        levels[variable] = np.array([setting])
    return replace(region, low=low, high=high, levels=tuple(levels))


def crossed(region: Region, parts: list[tuple[Ints, Floats]]) -> Floats:
    """Every combination of the parts' rows. A part is some variables and their settings."""
    points = region.low[None].copy()
    for variables, settings in parts:
        points = np.repeat(points, len(settings), axis=0)
        points[:, variables] = np.tile(settings, (len(points) // len(settings), 1))
    return points
