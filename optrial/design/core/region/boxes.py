"""Bounds on g(x) = ‖(f(x), 1) @ probe‖² over boxes, for any model and any conditions.

On a box with centre c and half-widths h, f(x) = f(c) + Σ t_j J_j for some J in the enclosure of
f's derivatives and |t| ≤ h. That overstates g by O(h²).
"""

import math

import numpy as np

from optrial import limits
from optrial.design.core.region.intervals import enclose
from optrial.design.core.region.points import crossed
from optrial.design.core.region.region import Region, solve_pivots
from optrial.models.graph import TABLE
from optrial.numerics.linalg import Floats, Ints, row_squares

MOST_DIMENSIONS = 7
_MOST_COMBINATIONS = 5000


def _enumerated(region: Region) -> Ints:
    """The variables that take each of their levels from the start."""
    indexes = region.tape.steps[region.tape.steps[:, 0] == TABLE, 1]
    few = np.array([0 < len(levels) <= 3 for levels in region.levels]) & ~region.linked
    return np.flatnonzero(few | np.isin(np.arange(region.size), indexes))


def fits_boxes(region: Region) -> bool:
    enumerated = _enumerated(region)
    combinations = math.prod(len(region.levels[variable]) for variable in enumerated)
    dimensions = region.size - len(enumerated) - len(region.pivots(np.arange(region.size))[0])
    return bool(
        len(region.slopes) and dimensions <= MOST_DIMENSIONS and combinations <= _MOST_COMBINATIONS
    )


class Boxes:
    """A cell is the free variables' low and high ends. The equations give the others."""

    def __init__(self, region: Region, probes: Floats, scenarios: Floats) -> None:
        """g is summed over the scenarios of the parameters, each with its probe."""
        self.region = region
        self.probes = probes
        self.scenarios = scenarios
        self.pivots, self.solved = region.pivots(np.argsort(-region.spans, kind="stable"))
        self.enumerated = _enumerated(region)
        matters = (region.degrees[region.rows] > 0).any(axis=0) | region.linked | region.conditioned
        self.free = np.setdiff1d(np.flatnonzero(matters), [*self.pivots, *self.enumerated])
        self.moves = np.eye(region.size)[self.free]  # dx / dt
        self.moves[:, self.pivots] = -self.solved[:, self.free].T
        unit = np.eye(region.size)[self.pivots]
        ends = np.append(region.high[self.pivots], -region.low[self.pivots])
        self.walls = np.vstack([region.walls, np.column_stack([np.vstack([unit, -unit]), ends])])

    def whole(self) -> Floats:
        region = self.region
        low = crossed(region, [(np.array([v]), region.levels[v][:, None]) for v in self.enumerated])
        high = low.copy()
        high[:, self.free] = region.high[self.free]
        return np.stack([low, high], axis=1)

    def bounds(self, cells: Floats) -> tuple[Floats, Ints, float]:
        low = cells[:, 0]
        high = cells[:, 1]
        region = self.region
        probes = self.probes[:, :-1]
        moving = np.flatnonzero(self.moves.any(axis=0))
        centre = solve_pivots((low + high) / 2, self.pivots, self.solved)
        half = np.maximum(high - centre, centre - low)[:, self.free]  # the centre is rounded
        reach = np.zeros_like(low)
        reach[:, self.pivots] = half @ np.abs(self.moves[:, self.pivots])
        low, high = (solve_pivots(end, self.pivots, self.solved) for end in (low, high))
        low[:, self.pivots] = (centre - reach)[:, self.pivots]
        high[:, self.pivots] = (centre + reach)[:, self.pivots]
        nodes = np.concatenate([[region.inside], region.rows, region.slopes[moving].ravel()])
        count = len(probes)
        size = probes.shape[1]
        offset = self.probes[:, -1].ravel()
        repeated = (np.repeat(end, count, axis=0) for end in (low, high))
        least, most = enclose(
            region.tape,
            nodes,
            next(repeated),
            next(repeated),
            region.under(self.scenarios, len(low)),
        )
        middle, radius = (
            ends[:, 1:].reshape(len(low), count, -1, size)
            for ends in ((least + most) / 2, (most - least) / 2)
        )
        rows = region.stacked(centre, self.scenarios)
        sizes = np.abs(probes)
        reaches = half[:, None, :, None]
        here = _through(rows[:, :, None], probes)[:, 0] + offset
        steps = _through(self.moves[:, moving] @ middle[:, :, 1:] * reaches, probes)
        doubt = np.abs(self.moves[:, moving]) @ radius[:, :, 1:]
        doubt = _through(np.where(reaches > 0, doubt * reaches, 0.0), sizes)
        rises = 2 * np.einsum("ir,ijr->ij", here, steps)
        bends = np.abs(steps @ steps.mT).sum(axis=2)
        slack = self.walls[:, -1] + region.allowance(self.walls) - centre @ self.walls[:, :-1].T
        normals = (self.walls[:, :-1] @ self.moves.T)[None] * half[:, None]
        linear = row_squares(here) + _highest(rises, normals, slack) + bends.sum(axis=1)
        centred = np.sqrt(np.maximum(linear, 0)) + np.linalg.norm(doubt.sum(axis=1), axis=1)
        plain = (
            np.abs(_through(middle[:, :, :1], probes) + offset) + _through(radius[:, :, :1], sizes)
        )[:, 0]
        found = np.fmin(np.fmin(centred, np.linalg.norm(plain, axis=1)), np.inf)
        scale = np.nan_to_num(np.abs(middle[:, :, :1]) + radius[:, :, :1], nan=np.inf)
        found += np.fmin(
            16 * limits.ROUNDING * np.linalg.norm(_through(scale, sizes)[:, 0], axis=1), np.inf
        )
        empty = (most[::count, 0] == 0) | (slack + np.abs(normals).sum(axis=2) < 0).any(axis=1)
        widths = half / region.spans[self.free]
        blame = bends + np.linalg.norm(doubt, axis=2) * np.linalg.norm(here, axis=1)[:, None]
        blame = np.nan_to_num(blame / (blame.max(axis=1, initial=1e-300)[:, None]), nan=0.0)
        urgency = (blame + 2 * widths / widths.max(axis=1, initial=1e-300)[:, None]) * (widths > 0)
        halved = self.free[urgency.argmax(axis=1)] if len(self.free) else np.zeros(len(low), int)
        halved = np.where(widths.max(axis=1, initial=0) > 1e-12, halved, -1)
        real = region.contains(centre) & (half[:, ~region.continuous[self.free]] == 0).all(axis=1)
        attained = np.nan_to_num(row_squares(here))[real].max(initial=0.0)
        return np.where(empty, -1.0, found**2), halved, float(attained)

    def halves(self, cells: Floats, halved: Ints) -> Floats:
        low = cells[:, 0]
        high = cells[:, 1]
        each = np.arange(len(low))
        raised = low.copy()
        lowered = high.copy()
        raised[each, halved] = lowered[each, halved] = (low + high)[each, halved] / 2
        for variable in self.free[~self.region.continuous[self.free]]:
            levels = self.region.levels[variable]
            own = halved == variable
            above = np.searchsorted(levels, raised[own, variable], side="right")
            lowered[own, variable] = levels[above - 1]
            raised[own, variable] = np.minimum(
                levels[above.clip(max=len(levels) - 1)], high[own, variable]
            )
        return np.stack([np.vstack([low, raised]), np.vstack([lowered, high])], axis=1)


def _through(rows: Floats, probes: Floats) -> Floats:
    """Rows (cells × scenarios × any × m) by their scenarios' probes, side by side."""
    moved = (rows @ probes).transpose(0, 2, 1, 3)
    return np.asarray(moved.reshape(*moved.shape[:2], probes.shape[0] * probes.shape[2]))


def _highest(rises: Floats, normals: Floats, slack: Floats) -> Floats:
    """The most that rises't can be for |t| ≤ 1 with normal't ≤ slack, one wall at a time.

    Any multiplier λ ≥ 0 bounds it by ‖rises − λ·normal‖₁ + λ·slack, and the best zeroes an entry.
    """
    highest = np.abs(rises).sum(axis=1)
    for wall in range(slack.shape[1]):
        near = np.flatnonzero(slack[:, wall] < np.abs(normals[:, wall]).sum(axis=1))
        normal = normals[near, wall]
        rise = rises[near]
        prices = np.nan_to_num(rise / normal, nan=0.0, posinf=0.0).clip(min=0)
        priced = np.abs(rise[:, None] - prices[:, :, None] * normal[:, None]).sum(axis=2)
        priced += prices * slack[near, wall, None]
        highest[near] = np.fmin(highest[near], priced.min(axis=1, initial=np.inf))
    return np.asarray(highest)
