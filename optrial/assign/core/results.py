"""What the solvers return, and the evidence that comes with it."""

from dataclasses import dataclass, replace

import numpy as np

from optrial import limits
from optrial.assign.core.arms.problem import AnyProblem
from optrial.numerics.linalg import Arms, Floats, Ints


@dataclass(frozen=True)
class Leaf:
    """A set of assignments, given by which groups are fixed, and the evidence for its bound.

    `vectors` has a unit row for each group; the anchor is the first axis.
    """

    fixed: Ints
    vectors: Floats
    prices: Floats


@dataclass(frozen=True)
class Relaxations:
    """Proven upper bounds by name, with the evidence that can be rechecked."""

    bounds: dict[str, float]
    shares: Floats
    leaves: list[Leaf]


@dataclass(frozen=True)
class Partition:
    treated: Arms
    """Each group's arm."""
    value: float
    bounds: dict[str, float]
    method: str
    stopped: str

    @property
    def bound_source(self) -> str:
        return min(self.bounds, key=self.bounds.__getitem__)

    @property
    def bound(self) -> float:
        return max(self.bounds[self.bound_source], self.value)

    @property
    def gap(self) -> float:
        return self.bound - self.value

    @property
    def status(self) -> str:
        return "optimal" if self.gap <= limits.OPTIMAL_GAP else "feasible"


@dataclass(frozen=True)
class Randomized:
    """The draws (draws × groups), and the one that was picked."""

    table: Arms
    picked: int
    min_probability: float

    def chances(self) -> Floats:
        """arms × groups."""
        arms = range(max(int(self.table.max()), 1) + 1)
        return np.array([np.mean(self.table == arm, axis=0) for arm in arms])

    def realised(self, problem: AnyProblem, best: Partition) -> Partition:
        treated = self.table[self.picked]
        return replace(best, treated=treated, value=problem.value(treated))
