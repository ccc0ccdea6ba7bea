"""What the solvers return, and the evidence that comes with it."""

from dataclasses import dataclass, replace

from optrial import limits
from optrial.assign.core.problem import PartitionProblem
from optrial.numerics.linalg import Bools, Floats, Ints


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
    treated: Bools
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

    table: Bools
    picked: int
    min_probability: float

    def realised(self, problem: PartitionProblem, best: Partition) -> Partition:
        treated = self.table[self.picked]
        return replace(best, treated=treated, value=problem.value(treated))
