"""The search of a region for the setting that best meets the goal.

The best points of the region's sample are improved by sequential quadratic programming (Kraft
1988, DFVLR-FB 88-28) in the continuous factors, and by random moves in the others. It is a local
search from several starts, without a proof.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.optimize

from optrial.design.analysis.fitted_response import FittedResponse
from optrial.design.analysis.goals import Objective
from optrial.design.core.engines.coordinate.lines import nearby_points
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.region import Region, solve_pivots
from optrial.models.coding import coded_ranges
from optrial.models.compiler import Compiler
from optrial.models.factors import Factors
from optrial.numerics.linalg import Bools, Floats

_STARTS = 6
_APART = 0.3
"""Starts differ by this share of some factor's range."""
_STEP = 1e-7
_ROUNDINGS = 200
_NEAR_EDGE = 2e-3


def compiled_predictors(
    variables: Factors, responses: Sequence[FittedResponse]
) -> Callable[[Floats], Floats]:
    """A quick function from points of the region to the predictors: points × responses."""
    compiler = Compiler(variables)
    nodes = []
    for response in responses:
        data = response.fit.data
        ranges = coded_ranges(data.spec, data.points, data.candidates)
        values = response.fit.estimates.values
        nodes.append(
            compiler.predictors(data.spec, data.model.matrix, ranges, values)[response.column]
        )
    graph = compiler.builder.graph
    levels = np.array([response.fit.block_level for response in responses])
    return lambda points: graph.values(nodes, points) + levels


@dataclass(frozen=True)
class SettingSearch:
    """Maximises the objective's score over the problem's region."""

    problem: DesignProblem
    objective: Objective
    predictors: Callable[[Floats], Floats]

    @property
    def region(self) -> Region:
        """The allowed settings."""
        return self.problem.space.region

    def score(self, points: Floats) -> Floats:
        """The objective's score at each point."""
        return self.objective.score(self.predictors(points))

    def best(self, idle: Bools) -> Floats:
        """The best point found, rounded. The `idle` variables are at their centres if possible."""
        region = self.region
        rng = np.random.default_rng(0)
        found = []
        for start in self._starts():
            point = start if region.continuous.all() else self._wandered(start, rng)
            found.append(self._polished(self._polished(point)))
        point = self._best_of(np.array(found))
        if not region.continuous.all() or region.nonlinearly_constrained.any():
            point = self._polished(self._wandered(point, rng))
        for variable in np.flatnonzero(idle):
            moved = point.copy()
            levels = region.levels[variable]
            middle = (region.low[variable] + region.high[variable]) / 2
            moved[variable] = levels[(len(levels) - 1) // 2] if len(levels) else middle
            point = moved if region.contains(moved[None])[0] else point
        return self._rounded(point, rng)

    def _best_of(self, points: Floats) -> Floats:
        return np.asarray(points[self.score(points).argmax()])

    def _starts(self) -> list[Floats]:
        sample = self.problem.space.sample
        left = sample[np.argsort(-self.score(sample), kind="stable")]
        starts: list[Floats] = []
        while len(left) and len(starts) < _STARTS:
            starts.append(left[0])
            left = left[np.abs((left - left[0]) / self.region.spans).max(axis=1) > _APART]
        return starts

    def _wandered(self, point: Floats, rng: np.random.Generator) -> Floats:
        """The point after random moves along lines, until those of no length help."""
        failures = 0
        for turn in range(12 + 3 * self.region.size):
            nearby = nearby_points(self.problem, point[None], 0.3 ** (1 + turn % 6), rng)
            moved = self._best_of(np.vstack([point, nearby]))
            failures = (failures + 1) * np.array_equal(moved, point)
            point = moved
            if failures == 6:
                break
        return point

    @cached_property
    def _condition_scales(self) -> Floats:
        """The size of each nonlinear condition's margin in the region."""
        region = self.region
        margins = region.graph.values(region.nonlinear_inequalities, self.problem.space.sample)
        return np.asarray(np.nan_to_num(np.abs(margins), posinf=0.0).max(axis=0).clip(1e-300))

    def slacks(self, points: Floats) -> Floats:
        """How far each point is inside each inequality of `where`, on a scale of about 1."""
        region = self.region
        linear = region.in_shares(region.inequalities)
        margins = region.graph.values(region.nonlinear_inequalities, points)
        shares = (points - region.low) / region.spans
        return np.hstack(
            [linear[:, -1] - shares @ linear[:, :-1].T, -margins / self._condition_scales]
        )

    def is_on_a_condition(self, point: Floats) -> bool:
        """Whether the point is on the boundary that `where` draws."""
        return bool((self.slacks(point[None]) < _NEAR_EDGE).any())

    def _polished(self, start: Floats) -> Floats:
        """The local optimum over the continuous variables, unless that is no better.

        A merit has corners. So the program has a variable for each aim, which stays below each of
        the aim's linear pieces.
        """
        region = self.region
        free = np.flatnonzero(region.continuous)
        if not len(free):
            return start
        aims = self.objective.aims
        merits = self.objective.merits(self.predictors(start[None]))[0]
        loss, limits = _program_for(self.objective, merits)
        equations = region.in_shares(region.equations)
        equations = equations[equations[:, free].any(axis=1)]
        owner = np.eye(len(aims)).repeat([len(aim.slopes) for aim in aims], axis=0)

        def points_at(shares: Floats) -> Floats:
            points = np.tile(start, (len(shares), 1))
            points[:, free] = region.low[free] + shares * region.spans[free]
            return points.clip(region.low, region.high)

        @lru_cache(maxsize=1)  # the optimiser asks for the values and their slopes in turn
        def linearised(*variables: float) -> tuple[Floats, Floats]:
            shares, bounds = np.split(np.array(variables), [len(free)])
            steps = np.where(shares < 0.5, _STEP, -_STEP)
            points = points_at(np.vstack([shares, shares + np.diag(steps)]))
            predictors = self.predictors(points)
            values = np.hstack([*(aim.pieces(predictors) for aim in aims), self.slacks(points)])
            values = np.nan_to_num(values, nan=-1.0, posinf=1.0, neginf=-1.0)
            below = np.pad(owner, ((0, values.shape[1] - len(owner)), (0, 0)))
            slopes = (values[1:] - values[0]).T / steps
            return values[0] - below @ bounds, np.hstack([slopes, -below])

        first = np.append((start - region.low)[free] / region.spans[free], merits.clip(*limits))
        normals = np.pad(equations[:, free], ((0, 0), (0, len(aims))))
        constraints = [
            {
                "type": "ineq",
                "fun": lambda v: linearised(*v)[0],
                "jac": lambda v: linearised(*v)[1],
            },
            {"type": "eq", "fun": lambda v: normals @ (v - first), "jac": lambda v: normals},
        ]
        found = scipy.optimize.minimize(
            lambda variables: loss(variables, len(free)),
            first,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(free) + [limits] * len(aims),
            constraints=constraints[: 1 + bool(len(normals))],
            options={"maxiter": 80, "ftol": 1e-11},
        )
        # The solution may miss a condition by a hair, so points on the way back are tried too.
        way_back = np.array([0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2])[:, None]
        options = points_at((found.x + way_back * (first - found.x))[:, : len(free)])
        options = np.vstack([options, self._on_equations(options)])
        return self._best_of(np.vstack([start, options[region.contains(options)]]))

    def _on_equations(self, points: Floats) -> Floats:
        """The points, made to meet the equations by the continuous variables with most room."""
        region = self.region
        shares = (points[0] - region.low) / region.spans
        order = np.argsort(np.abs(shares - 0.5), kind="stable")
        return solve_pivots(points, *region.pivots(order[region.continuous[order]]))

    def _rounded(self, point: Floats, rng: np.random.Generator) -> Floats:
        """The best allowed setting nearby with four digits of each range, if there is one."""
        region = self.region
        spans = region.spans.copy()
        tied = region.equations[:, :-1].any(axis=0)
        spans[tied] = spans[tied].min(initial=np.inf)
        decimals = (3 - np.floor(np.log10(spans))).astype(int).tolist()
        shifts = rng.random((_ROUNDINGS, len(point))) - 0.5
        shifts[0] = 0.0
        options = point + region.continuous * shifts * 10.0 ** -np.array(decimals, dtype=float)

        def rounded(points: Floats) -> Floats:
            columns = [np.round(column, k) for column, k in zip(points.T, decimals, strict=True)]
            at_an_end = (point == region.low) | (point == region.high) | ~region.continuous
            return np.where(at_an_end, point, np.transpose(columns))

        options = rounded(self._on_equations(rounded(options)))
        allowed = options[region.contains(options)]
        return self._best_of(allowed) if len(allowed) else point


_Loss = Callable[[Floats, int], tuple[float, Floats]]
"""Of the program's variables and the number before the merits: the loss and its gradient."""


def _program_for(objective: Objective, merits: Floats) -> tuple[_Loss, tuple[float, float]]:
    """The loss from a point with these merits, and the limits on each merit's variable."""

    def total(variables: Floats, skipped: int) -> tuple[float, Floats]:
        gradient = np.where(np.arange(len(variables)) < skipped, 0.0, -1.0)
        return -float(variables[skipped:].sum()), gradient

    def logarithmic(variables: Floats, skipped: int) -> tuple[float, Floats]:
        bounds = variables[skipped:].clip(1e-12)
        return -float(np.log(bounds).sum()), np.append(np.zeros(skipped), -1 / bounds)

    if not objective.desirability:
        return total, (-np.inf, np.inf)
    # From a setting that misses a goal, the first aim is to meet each of them just.
    return (logarithmic, (1e-9, 1.0)) if merits.min() > 1e-6 else (total, (-np.inf, 0.01))
