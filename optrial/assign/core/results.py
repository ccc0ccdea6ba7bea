"""What the engines and randomizers return, and the certificates that come with it."""

from dataclasses import dataclass, replace

import numpy as np

from optrial import limits
from optrial.assign.core.problem import AssignmentProblem
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.stored_names import stored_as


@dataclass(frozen=True)
class Leaf:
    """A leaf of the semidefinite bound's branching tree, with the certificate of its bound."""

    fixed: Ints
    """The arm of each group that is preassigned or was branched on, and FREE for the others."""
    vectors: Floats
    """A row of length 1 for each group. The anchor's row is the first axis."""
    prices: Floats
    """Lagrange multipliers of the limits on the counts."""


@dataclass(frozen=True)
class Relaxations:
    """Upper bounds for two arms, by name, with their certificates."""

    bounds: dict[str, float]
    shares: Floats
    """The share of each group that the continuous relaxation treats."""
    leaves: list[Leaf]


@stored_as("Tangent")
@dataclass(frozen=True)
class TangentBound:
    """The upper bound for any number of arms, with its certificate."""

    bounds: dict[str, float]
    roots: Floats
    """arms × d × d: for each arm the L with W = LL'. See `many_arms.certificate`."""
    prices: Floats
    """(strata + 1) × arms: Lagrange multipliers of the limits on the counts."""


Bounds = Relaxations | TangentBound


@stored_as("Partition", arms="treated")
@dataclass(frozen=True)
class Allocation:
    """An assignment, with its D-criterion and the upper bounds that are proven for the problem."""

    arms: Arms
    """Each group's arm."""
    value: float
    bounds: dict[str, float]
    method: str
    stopped: str
    """Why the search ended."""

    @property
    def bound_source(self) -> str:
        """The name of the lowest upper bound."""
        return min(self.bounds, key=self.bounds.__getitem__)

    @property
    def bound(self) -> float:
        """The lowest upper bound, or `value` if rounding has put that bound below it."""
        return max(self.bounds[self.bound_source], self.value)

    @property
    def gap(self) -> float:
        """The most by which any assignment can exceed `value`."""
        return self.bound - self.value

    @property
    def status(self) -> str:
        """`optimal` if the gap is within the tolerance, and otherwise `feasible`."""
        return "optimal" if self.gap <= limits.OPTIMAL_GAP else "feasible"


def concluded(
    problem: AssignmentProblem, arms: Arms, bounds: dict[str, float], method: str, monitor: Monitor
) -> Allocation:
    """A search's result, with why it stopped. Its value and bound are reported to the monitor."""
    found = Allocation(
        arms=arms.astype(np.int8),
        value=problem.value(arms),
        bounds=bounds,
        method=method,
        stopped=monitor.cause if monitor.expired else "search ended",
    )
    monitor.report(found.value, found.bound)
    return replace(found, stopped="proven") if found.status == "optimal" else found


@stored_as("Randomized")
@dataclass(frozen=True)
class RandomizedDesign:
    """Equally likely assignments, called draws, of which one was picked."""

    table: Arms
    """draws × groups."""
    picked: int
    """The row that is used."""
    min_probability: float
    """The least probability that any free group is promised of any arm."""

    def probabilities(self) -> Floats:
        """arms × groups: the share of the draws in which each group has each arm."""
        arms = range(max(int(self.table.max()), 1) + 1)
        return np.array([np.mean(self.table == arm, axis=0) for arm in arms])

    def picked_allocation(self, problem: AssignmentProblem, best: Allocation) -> Allocation:
        """The picked draw with its own value, and the bounds that came with `best`."""
        arms = self.table[self.picked]
        return replace(best, arms=arms, value=problem.value(arms))
