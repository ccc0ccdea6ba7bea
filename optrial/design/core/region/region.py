"""The design region: the settings that a run may take, and the regressors at those settings."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optrial import limits
from optrial.models.graph import ExpressionGraph
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.stored_names import stored_as

SLACK = 1e-11
"""The share of its terms' ranges by which a point may miss a linear condition."""


@stored_as(inequalities="walls", graph="tape", nonlinear_inequalities="margins")
@dataclass(frozen=True)
class Region:
    """Points x with low ≤ x ≤ high, on `levels` where there are any, that meet the conditions.

    A category's levels are 0, 1, 2 and so on. The fields from `rows` on are nodes of `graph`.
    """

    low: Floats
    high: Floats
    levels: tuple[Floats, ...]
    inequalities: Floats
    """Rows (a, b) with a'x ≤ b."""
    equations: Floats
    """Rows (a, b) with a'x = b."""
    graph: ExpressionGraph
    rows: Ints
    """The regressors f."""
    slopes: Ints
    """Their derivatives, one row a variable; no rows if there are too many variables."""
    costs: Ints
    """What a run adds to each constraint on the counts."""
    effects: Ints
    """The coded main effects."""
    inside: int
    """The node that is 1 where all the nonlinear conditions hold, and 0 elsewhere."""
    nonlinear_inequalities: Ints
    """The nodes g of the nonlinear conditions that have the form g(x) ≤ 0."""
    parameters: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The model's coefficients, which a prior varies."""
    clearances: Floats = field(default_factory=lambda: np.zeros(0))
    """How far each inequality was moved inwards, to keep the runs off a strict one."""

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.low)

    @cached_property
    def continuous(self) -> Bools:
        """Which variables may take any value in their range."""
        return np.array([len(levels) == 0 for levels in self.levels])

    @cached_property
    def spans(self) -> Floats:
        """The width of each variable's range, or 1 where it has a single value."""
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def magnitudes(self) -> Floats:
        """Each variable's largest absolute value, which sets its rounding."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @cached_property
    def closure(self) -> "Region":
        """The region with the boundaries of its strict inequalities included.

        A run may come arbitrarily near such a boundary, so a bound on all designs has to cover it.
        """
        if not self.clearances.any():
            return self
        relaxed = self.inequalities.copy()
        relaxed[:, -1] += self.clearances
        return replace(self, inequalities=relaxed, clearances=np.zeros(0))

    @cached_property
    def linearly_constrained(self) -> Bools:
        """Which variables appear in a linear condition."""
        return np.asarray(np.vstack([self.inequalities, self.equations])[:, :-1].any(axis=0))

    @cached_property
    def degrees(self) -> Floats:
        """The polynomial degree of each node of the graph in each variable (nodes × variables)."""
        return self.graph.degrees(np.eye(self.size, dtype=bool))

    @cached_property
    def constrained_degree(self) -> float:
        """The regressors' total degree in the variables that appear in linear conditions."""
        return float(self.graph.degrees(self.linearly_constrained[None])[self.rows].max())

    @cached_property
    def nonlinearly_constrained(self) -> Bools:
        """Which variables appear in a nonlinear condition."""
        return np.asarray(self.degrees[self.inside] > 0)

    @property
    def is_box(self) -> bool:
        """Whether the region is just the product of its variables' ranges or levels."""
        return not self.linearly_constrained.any() and not self.nonlinearly_constrained.any()

    def regressors(self, points: Floats) -> Floats:
        """Evaluate f at these points, with one row for each point."""
        return self.graph.values(self.rows, points)

    def parameter_values(self, scenarios: Floats, points: int) -> dict[int, Floats]:
        """Map each parameter's node to its values, for `points` points times every scenario (a
        row)."""
        return dict(zip(self.parameters.tolist(), np.tile(scenarios, (points, 1)).T, strict=False))

    def scenario_regressors(self, points: Floats, scenarios: Floats) -> Floats:
        """Evaluate f under every scenario of the parameters: points × scenarios × rows."""
        repeated = np.repeat(points, len(scenarios), axis=0)
        found = self.graph.values(
            self.rows, repeated, self.parameter_values(scenarios, len(points))
        )
        return found.reshape(len(points), len(scenarios), len(self.rows))

    def rounding(self, conditions: Floats) -> Floats:
        """How far double precision may put a point beyond each of these linear conditions."""
        return np.asarray(2 * limits.ROUNDING * np.abs(conditions) @ np.append(self.magnitudes, 1))

    def allowance(self, conditions: Floats) -> Floats:
        """The most by which a point may miss each of these linear conditions and still be inside.

        It follows the widths of the ranges. Only its part for rounding depends on where they lie.
        """
        return np.asarray(
            SLACK * np.abs(conditions[:, :-1]) @ self.spans + self.rounding(conditions)
        )

    def in_shares(self, conditions: Floats) -> Floats:
        """Restate linear conditions in u, where x = low + u·spans, with largest coefficient 1."""
        normals = conditions[:, :-1] * self.spans
        moved = np.column_stack([normals, conditions[:, -1] - conditions[:, :-1] @ self.low])
        return np.asarray(moved / np.abs(normals).max(axis=1, keepdims=True))

    @cached_property
    def all_inequalities(self) -> Floats:
        """All the linear conditions as inequalities (a, b), with two for each equation."""
        return np.vstack([self.inequalities, self.equations, -self.equations])

    def meets_linear(self, points: Floats) -> Bools:
        """Whether each point is within the ranges and meets the linear conditions."""
        rows = self.all_inequalities
        excess = points @ rows[:, :-1].T - rows[:, -1]
        within = ((points >= self.low) & (points <= self.high)).all(axis=1)
        # Near 0 the terms can be far smaller than their ranges, as for `x >= 0.001` up to 10⁹.
        terms = np.abs(points) @ np.abs(rows[:, :-1]).T + np.abs(rows[:, -1])
        allowed = np.minimum(self.allowance(rows), SLACK * terms + self.rounding(rows))
        return np.asarray(within & (excess <= allowed).all(axis=1))

    def contains(self, points: Floats) -> Bools:
        """Whether each point is in the region. The points must already be on their levels."""
        return self.meets_linear(points) & np.equal(
            self.graph.values([self.inside], points)[:, 0], 1
        )

    def pivots(self, preferred: Ints) -> tuple[Ints, Floats]:
        """Solve the equations by Gauss–Jordan elimination, for the earliest variables of
        `preferred`.

        Returns those variables, the pivots, and rows (a, b) in which one pivot has coefficient 1
        and the others 0.
        """
        scales = np.append(self.spans, 1.0)
        rows = self.equations * scales
        rows = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True, initial=1e-300)
        chosen: list[int] = []
        for variable in preferred.tolist():
            done = len(chosen)
            if done < len(rows) and np.abs(rows[done:, variable]).max() > 1e-9:
                best = done + int(np.abs(rows[done:, variable]).argmax())
                rows[[done, best]] = rows[[best, done]]
                unit = rows[done] / rows[done, variable]
                rows = rows - np.outer(rows[:, variable], unit)
                rows[done] = unit
                chosen.append(variable)
        rows = rows[: len(chosen)]
        rows[:, :-1][np.abs(rows[:, :-1]) < 1e-13] = 0.0
        return np.array(chosen, dtype=np.int64), rows / scales * self.spans[chosen, None]


def solve_pivots(points: Floats, pivots: Ints, rows: Floats) -> Floats:
    """Set each point's pivot variables so that it meets the equations from `Region.pivots`."""
    points = points.copy()
    points[:, pivots] = 0.0
    points[:, pivots] = rows[:, -1] - points @ rows[:, :-1].T
    return points
