"""The settings that a run may take, and what is computed from them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optrial import limits
from optrial.models.graph import ExpressionGraph
from optrial.numerics.linalg import Bools, Floats, Ints

SLACK = 1e-11
"""The share of its terms' ranges by which a point may miss a linear condition."""


@dataclass(frozen=True)
class Region:
    """Points x with low ≤ x ≤ high, on `levels` where there are any, that meet the conditions.

    A category's levels are 0, 1, 2 and so on. The fields from `rows` on are nodes of `tape`.
    """

    low: Floats
    high: Floats
    levels: tuple[Floats, ...]
    walls: Floats
    """Rows (a, b) with a'x ≤ b."""
    equations: Floats
    """Rows (a, b) with a'x = b."""
    tape: ExpressionGraph
    rows: Ints
    """The regressors f."""
    slopes: Ints
    """Their derivatives, one row a variable; no rows if there are too many variables."""
    costs: Ints
    """What a run adds to each constraint on the counts."""
    effects: Ints
    """The coded main effects."""
    inside: int
    """Whether the conditions that are not linear hold."""
    margins: Ints
    """Those of them that say g(x) ≤ 0, as g."""
    parameters: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The model's coefficients, which a prior varies."""
    clearances: Floats = field(default_factory=lambda: np.zeros(0))
    """How far each wall was moved inwards, to keep the runs off a strict inequality."""

    @property
    def size(self) -> int:
        return len(self.low)

    @cached_property
    def continuous(self) -> Bools:
        return np.array([len(levels) == 0 for levels in self.levels])

    @cached_property
    def spans(self) -> Floats:
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def magnitudes(self) -> Floats:
        """Each variable's largest absolute value, which sets its rounding."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @cached_property
    def closure(self) -> "Region":
        """The region with its boundary. A run may come as near to a strict inequality as one likes,
        so a bound on all designs has to cover this."""
        if not self.clearances.any():
            return self
        walls = self.walls.copy()
        walls[:, -1] += self.clearances
        return replace(self, walls=walls, clearances=np.zeros(0))

    @cached_property
    def linked(self) -> Bools:
        """The variables in the linear conditions."""
        return np.asarray(np.vstack([self.walls, self.equations])[:, :-1].any(axis=0))

    @cached_property
    def degrees(self) -> Floats:
        """Of each node in each variable."""
        return self.tape.degrees(np.eye(self.size, dtype=bool))

    @cached_property
    def linked_degree(self) -> float:
        """Of the regressors in the linked variables together."""
        return float(self.tape.degrees(self.linked[None])[self.rows].max())

    @cached_property
    def conditioned(self) -> Bools:
        """The variables in the other conditions."""
        return np.asarray(self.degrees[self.inside] > 0)

    @property
    def is_box(self) -> bool:
        return not self.linked.any() and not self.conditioned.any()

    def regressors(self, points: Floats) -> Floats:
        return self.tape.values(self.rows, points)

    def under(self, scenarios: Floats, points: int) -> dict[int, Floats]:
        """The parameters for so many points, each repeated for every scenario (a row)."""
        return dict(zip(self.parameters.tolist(), np.tile(scenarios, (points, 1)).T, strict=False))

    def stacked(self, points: Floats, scenarios: Floats) -> Floats:
        """The regressors: points × scenarios × rows."""
        repeated = np.repeat(points, len(scenarios), axis=0)
        found = self.tape.values(self.rows, repeated, self.under(scenarios, len(points)))
        return found.reshape(len(points), len(scenarios), len(self.rows))

    def rounding(self, conditions: Floats) -> Floats:
        """How far double precision may put a point beyond each of these linear conditions."""
        return np.asarray(2 * limits.ROUNDING * np.abs(conditions) @ np.append(self.magnitudes, 1))

    def allowance(self, conditions: Floats) -> Floats:
        """The most by which a point may miss each of them. Only its rounding depends on where the
        ranges lie."""
        return np.asarray(
            SLACK * np.abs(conditions[:, :-1]) @ self.spans + self.rounding(conditions)
        )

    def in_shares(self, conditions: Floats) -> Floats:
        """The conditions on the shares u of x = low + u·spans, with largest coefficient 1."""
        normals = conditions[:, :-1] * self.spans
        moved = np.column_stack([normals, conditions[:, -1] - conditions[:, :-1] @ self.low])
        return np.asarray(moved / np.abs(normals).max(axis=1, keepdims=True))

    @cached_property
    def sides(self) -> Floats:
        """All the linear conditions as walls."""
        return np.vstack([self.walls, self.equations, -self.equations])

    def meets_linear(self, points: Floats) -> Bools:
        excess = points @ self.sides[:, :-1].T - self.sides[:, -1]
        within = ((points >= self.low) & (points <= self.high)).all(axis=1)
        # Near 0 the terms can be far smaller than their ranges, as for `x >= 0.001` up to 10⁹.
        terms = np.abs(points) @ np.abs(self.sides[:, :-1]).T + np.abs(self.sides[:, -1])
        allowed = np.minimum(self.allowance(self.sides), SLACK * terms + self.rounding(self.sides))
        return np.asarray(within & (excess <= allowed).all(axis=1))

    def contains(self, points: Floats) -> Bools:
        """For points that are on their levels."""
        return self.meets_linear(points) & np.equal(
            self.tape.values([self.inside], points)[:, 0], 1
        )

    def pivots(self, preferred: Ints) -> tuple[Ints, Floats]:
        """The equations solved for the first variables of `preferred` that they can be: those
        variables, and rows (a, b) in which each has coefficient 1 and the other pivots 0."""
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
    """The points moved along their pivots until they meet the equations."""
    points = points.copy()
    points[:, pivots] = 0.0
    points[:, pivots] = rows[:, -1] - points @ rows[:, :-1].T
    return points
