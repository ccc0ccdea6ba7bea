"""Rounding a design's settings to as few decimals as stay in the region and cost almost nothing."""

import itertools
from collections.abc import Callable

import numpy as np

from optrial.design.core.points import value_at
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.design.core.region.region import solve_pivots
from optrial.numerics.linalg import Bools, Floats, Ints

ROUNDING_COST = 8e-6
"""How much rounding may raise the criterion: absolutely for D, and otherwise relatively."""
_MOST_DIGITS = 13


def _round_to(points: Floats, decimals: Ints, how: Callable[[Floats], Floats]) -> Floats:
    """Round by `how`. Dividing by a power of ten, unlike multiplying, gives the nearest float."""
    up = 10.0 ** np.maximum(decimals, 0)
    down = 10.0 ** np.maximum(-decimals, 0)
    return np.asarray(how(np.round(points * up / down, 6)) * down / up + 0.0)


class _Rounder:
    """Rounds the `free` settings of one design: those strictly inside a continuous range."""

    def __init__(self, problem: DesignProblem, design: Floats) -> None:
        self.problem = problem
        self.design = design
        region = problem.space.region
        self.region = region
        self.free: Bools = region.continuous & (design > region.low) & (design < region.high)
        begun = np.isin(problem.new_blocks, problem.fixed_blocks)
        self.free[np.ix_(begun, problem.space.hard)] = False
        self.easy = region.continuous & ~np.isin(np.arange(region.size), problem.space.hard)
        self.max_decimals = 14 - np.ceil(
            np.log10(np.abs([region.low, region.high]).max(axis=0) + 1e-290)
        ).astype(int)

    def _rounded(self, decimals: Ints, how: Callable[[Floats], Floats]) -> Floats:
        moved = _round_to(self.design, np.minimum(decimals, self.max_decimals), how)
        return np.where(
            self.free,
            np.clip(moved, self.region.low, self.region.high),
            self.design,
        )

    def _rounded_inside(self, run: int, nearest: Floats, down_and_up: Floats) -> Floats | None:
        """Find a run's closest rounding, up or down, that is in the region, or None.

        One setting for each equation is solved for, not rounded.
        """
        region = self.region
        point = self.design[run]
        choices = np.flatnonzero(
            self.easy
            & (region.linearly_constrained | region.nonlinearly_constrained)
            & (down_and_up[0] < down_and_up[1])
        )
        ups = np.array(list(itertools.product([0, 1], repeat=min(len(choices), 9))), dtype=np.int64)
        options = np.tile(nearest, (len(ups), 1))
        options[:, choices[:9]] = down_and_up[ups, choices[:9]]
        room = np.minimum(point - region.low, region.high - point)
        pivots, solved = region.pivots(np.flatnonzero(self.easy)[np.argsort(-room[self.easy])])
        if len(pivots):
            closed = solve_pivots(options, pivots, solved)
            options[:, pivots] = _round_to(closed, self.max_decimals - 1, np.round)[:, pivots]
        options = options[region.contains(options)]
        return (
            options[np.abs((options - point) / region.spans).sum(axis=1).argmin()]
            if len(options)
            else None
        )

    def within(self, decimals: Ints, ceiling: float) -> Floats | None:
        """Round the design to these decimals. None unless its value can stay at or
        below `ceiling`."""
        down_and_up = np.array([self._rounded(decimals, how) for how in (np.floor, np.ceil)])
        # Under a budget, it may take rounding every run the same way.
        for points in [
            self._rounded(decimals, np.round),
            *down_and_up.copy()[: 2 * bool(len(self.region.costs))],
        ]:
            for run in np.flatnonzero(~self.region.contains(points)).tolist():
                if (mended := self._rounded_inside(run, points[run], down_and_up[:, run])) is None:
                    break
                points[run] = mended
            if value_at(self.problem, points, CLEARLY) <= ceiling:
                return points
        return None


def rounded(problem: DesignProblem, design: Floats, cost: float) -> Floats:
    """Round a design as far as is possible while its criterion rises by at most `cost`.

    All factors first get the same number of significant digits of their range. Then each gets fewer
    if it can. The factors of an equation share their decimals.
    """
    region = problem.space.region
    rounder = _Rounder(problem, design)
    value = value_at(problem, design)
    if not rounder.free.any():
        return design
    ceiling = value + cost * (1.0 if problem.criterion.logarithmic else value)
    summed = region.equations[:, :-1].any(axis=0) & region.continuous
    coarsest = -np.floor(np.log10(region.spans / 1.999)).astype(int)
    coarsest[summed] = coarsest[summed].min(initial=99)
    tries = (
        (coarsest + digits, rounder.within(coarsest + digits, ceiling))
        for digits in range(_MOST_DIGITS)
    )
    decimals, best = next((found for found in tries if found[1] is not None), (coarsest, design))
    assert best is not None
    for group in [summed, *np.eye(region.size, dtype=bool)[region.continuous & ~summed]]:
        for fewer in range((decimals - coarsest)[group].max(initial=0), 0, -1):
            if (found := rounder.within(decimals - fewer * group, ceiling)) is not None:
                decimals = decimals - fewer * group
                best = found
                break
    return best
