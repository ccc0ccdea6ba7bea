"""Upper bounds on a sensitivity function over boxes, for any model and any conditions.

The function is g(x) = ‖(f(x), 1) @ sensitivity‖². On a box with centre c and half-widths h,
f(x) = f(c) + Σ t_j J_j for some |t| ≤ h and some J in the interval enclosure of f's derivatives.
This is the mean value form (Moore 1966, Interval Analysis), and it overstates g by O(h²).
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


def enumerated_variables(region: Region) -> Ints:
    """Find the categories and the variables with few levels, which get a box for each level."""
    indexes = region.graph.steps[region.graph.steps[:, 0] == TABLE, 1]
    few = (
        np.array([0 < len(levels) <= 3 for levels in region.levels]) & ~region.linearly_constrained
    )
    return np.flatnonzero(few | np.isin(np.arange(region.size), indexes))


def fits_boxes(region: Region) -> bool:
    """Whether a region has derivatives, and few enough dimensions to be subdivided into boxes."""
    enumerated = enumerated_variables(region)
    combinations = math.prod(len(region.levels[variable]) for variable in enumerated)
    dimensions = region.size - len(enumerated) - len(region.pivots(np.arange(region.size))[0])
    return bool(
        len(region.slopes) and dimensions <= MOST_DIMENSIONS and combinations <= _MOST_COMBINATIONS
    )


class Boxes:
    """Boxes as the `Cells` of a subdivision.

    A cell holds the low and high ends of the free variables, and the equations give the others. For
    a Bayesian design, g is summed over the `scenarios` of the parameters, each with its own matrix
    in `sensitivities`.
    """

    def __init__(self, region: Region, sensitivities: Floats, scenarios: Floats) -> None:
        self.region = region
        self.sensitivities = sensitivities
        self.scenarios = scenarios
        self.pivots, self.solved = region.pivots(np.argsort(-region.spans, kind="stable"))
        self.enumerated = enumerated_variables(region)
        matters = (
            (region.degrees[region.rows] > 0).any(axis=0)
            | region.linearly_constrained
            | region.nonlinearly_constrained
        )
        self.free = np.setdiff1d(np.flatnonzero(matters), [*self.pivots, *self.enumerated])
        self.directions = np.eye(region.size)[self.free]  # dx / dt
        self.directions[:, self.pivots] = -self.solved[:, self.free].T
        unit = np.eye(region.size)[self.pivots]
        ends = np.append(region.high[self.pivots], -region.low[self.pivots])
        self.inequalities = np.vstack(
            [region.inequalities, np.column_stack([np.vstack([unit, -unit]), ends])]
        )

    def whole(self) -> Floats:
        """The boxes that cover the region: one for each combination of the enumerated levels."""
        region = self.region
        low = crossed(region, [(np.array([v]), region.levels[v][:, None]) for v in self.enumerated])
        high = low.copy()
        high[:, self.free] = region.high[self.free]
        return np.stack([low, high], axis=1)

    def bounds(self, cells: Floats) -> tuple[Floats, Ints, float]:
        """Bound g on each box, by the lower of the mean value form and the plain enclosure.

        A box outside the region gets −1. Also returns the variable in which to halve each box, and
        the largest g at a centre that is in the region.
        """
        low = cells[:, 0]
        high = cells[:, 1]
        region = self.region
        sensitivities = self.sensitivities[:, :-1]
        moving = np.flatnonzero(self.directions.any(axis=0))
        centre = solve_pivots((low + high) / 2, self.pivots, self.solved)
        half = np.maximum(high - centre, centre - low)[:, self.free]  # the centre is rounded
        reach = np.zeros_like(low)
        reach[:, self.pivots] = half @ np.abs(self.directions[:, self.pivots])
        low, high = (solve_pivots(end, self.pivots, self.solved) for end in (low, high))
        low[:, self.pivots] = (centre - reach)[:, self.pivots]
        high[:, self.pivots] = (centre + reach)[:, self.pivots]
        nodes = np.concatenate([[region.inside], region.rows, region.slopes[moving].ravel()])
        count = len(sensitivities)
        size = sensitivities.shape[1]
        offset = self.sensitivities[:, -1].ravel()
        repeated = (np.repeat(end, count, axis=0) for end in (low, high))
        least, most = enclose(
            region.graph,
            nodes,
            next(repeated),
            next(repeated),
            region.parameter_values(self.scenarios, len(low)),
        )
        middle, radius = (
            ends[:, 1:].reshape(len(low), count, -1, size)
            for ends in ((least + most) / 2, (most - least) / 2)
        )
        rows = region.scenario_regressors(centre, self.scenarios)
        sizes = np.abs(sensitivities)
        reaches = half[:, None, :, None]
        here = _times_sensitivities(rows[:, :, None], sensitivities)[:, 0] + offset
        steps = _times_sensitivities(
            self.directions[:, moving] @ middle[:, :, 1:] * reaches, sensitivities
        )
        uncertainty = np.abs(self.directions[:, moving]) @ radius[:, :, 1:]
        uncertainty = _times_sensitivities(np.where(reaches > 0, uncertainty * reaches, 0.0), sizes)
        gradients = 2 * np.einsum("ir,ijr->ij", here, steps)
        curvatures = np.abs(steps @ steps.mT).sum(axis=2)
        slack = (
            self.inequalities[:, -1]
            + region.allowance(self.inequalities)
            - centre @ self.inequalities[:, :-1].T
        )
        normals = (self.inequalities[:, :-1] @ self.directions.T)[None] * half[:, None]
        linear = (
            row_squares(here) + _linear_maximum(gradients, normals, slack) + curvatures.sum(axis=1)
        )
        centred = np.sqrt(np.maximum(linear, 0)) + np.linalg.norm(uncertainty.sum(axis=1), axis=1)
        plain = (
            np.abs(_times_sensitivities(middle[:, :, :1], sensitivities) + offset)
            + _times_sensitivities(radius[:, :, :1], sizes)
        )[:, 0]
        found = np.fmin(np.fmin(centred, np.linalg.norm(plain, axis=1)), np.inf)
        scale = np.nan_to_num(np.abs(middle[:, :, :1]) + radius[:, :, :1], nan=np.inf)
        found += np.fmin(
            16 * limits.ROUNDING * np.linalg.norm(_times_sensitivities(scale, sizes)[:, 0], axis=1),
            np.inf,
        )
        empty = (most[::count, 0] == 0) | (slack + np.abs(normals).sum(axis=2) < 0).any(axis=1)
        widths = half / region.spans[self.free]
        looseness = (
            curvatures + np.linalg.norm(uncertainty, axis=2) * np.linalg.norm(here, axis=1)[:, None]
        )
        looseness = np.nan_to_num(
            looseness / (looseness.max(axis=1, initial=1e-300)[:, None]), nan=0.0
        )
        priority = (looseness + 2 * widths / widths.max(axis=1, initial=1e-300)[:, None]) * (
            widths > 0
        )
        halved = self.free[priority.argmax(axis=1)] if len(self.free) else np.zeros(len(low), int)
        halved = np.where(widths.max(axis=1, initial=0) > 1e-12, halved, -1)
        real = region.contains(centre) & (half[:, ~region.continuous[self.free]] == 0).all(axis=1)
        attained = np.nan_to_num(row_squares(here))[real].max(initial=0.0)
        return np.where(empty, -1.0, found**2), halved, float(attained)

    def halves(self, cells: Floats, halved: Ints) -> Floats:
        """Cut each box in two in its variable `halved`, between two levels if that has levels."""
        low = cells[:, 0]
        high = cells[:, 1]
        each = np.arange(len(low))
        raised = low.copy()
        lowered = high.copy()
        raised[each, halved] = lowered[each, halved] = (low + high)[each, halved] / 2
        for variable in self.free[~self.region.continuous[self.free]]:
            levels = self.region.levels[variable]
            chosen = halved == variable
            above = np.searchsorted(levels, raised[chosen, variable], side="right")
            lowered[chosen, variable] = levels[above - 1]
            raised[chosen, variable] = np.minimum(
                levels[above.clip(max=len(levels) - 1)], high[chosen, variable]
            )
        return np.stack([np.vstack([low, raised]), np.vstack([lowered, high])], axis=1)


def _times_sensitivities(rows: Floats, sensitivities: Floats) -> Floats:
    """Multiply rows (cells × scenarios × any × m) by their scenarios' matrices, side by side."""
    moved = (rows @ sensitivities).transpose(0, 2, 1, 3)
    return np.asarray(
        moved.reshape(*moved.shape[:2], sensitivities.shape[0] * sensitivities.shape[2])
    )


def _linear_maximum(gradients: Floats, normals: Floats, slack: Floats) -> Floats:
    """Bound gradient't for |t| ≤ 1 and normal't ≤ slack, taking one inequality at a time.

    Any multiplier λ ≥ 0 bounds it by ‖gradient − λ·normal‖₁ + λ·slack, and the best λ zeroes an
    entry.
    """
    highest = np.abs(gradients).sum(axis=1)
    for inequality in range(slack.shape[1]):
        near = np.flatnonzero(slack[:, inequality] < np.abs(normals[:, inequality]).sum(axis=1))
        normal = normals[near, inequality]
        gradient = gradients[near]
        prices = np.nan_to_num(gradient / normal, nan=0.0, posinf=0.0).clip(min=0)
        priced = np.abs(gradient[:, None] - prices[:, :, None] * normal[:, None]).sum(axis=2)
        priced += prices * slack[near, inequality, None]
        highest[near] = np.fmin(highest[near], priced.min(axis=1, initial=np.inf))
    return np.asarray(highest)
