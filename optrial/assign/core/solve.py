"""Which engine bounds and solves a problem: that of `two_arms`, or that of `many_arms`.

Arms in ratios go to `many_arms`, unless a setting asks for something that only `two_arms` has.
"""

from collections.abc import Collection

import numpy as np

from optrial.assign.core.many_arms.bound import tangent_bound
from optrial.assign.core.many_arms.search import solve_many_arms
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import Allocation, Bounds, Relaxations, TangentBound
from optrial.assign.core.two_arms.bounds.two_log_det import even_shares
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.solve import relax, solve_two_arms
from optrial.runtime.monitor import Monitor


def upper_bounds(
    problem: AssignmentProblem,
    relaxations: Collection[str] | None,
    branches: int | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Bounds:
    """Upper bounds on the D-criterion, with the certificates that prove them."""
    if problem.ratios is not None and not relaxations and branches is None:
        return tangent_bound(problem, monitor)
    return relax(TwoArmProblem.of(problem), relaxations, branches, rng, monitor)


def best_allocation(
    problem: AssignmentProblem,
    bounds: Bounds,
    method: str,
    solver: str,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Allocation:
    """The best assignment that `method` finds, with any further bounds that it proves."""
    if isinstance(bounds, TangentBound) and method == "auto":
        return solve_many_arms(problem, bounds, rng, monitor)
    two_arms = TwoArmProblem.of(problem)
    if isinstance(bounds, TangentBound):
        bounds = Relaxations(bounds=bounds.bounds, shares=even_shares(two_arms), leaves=[])
    return solve_two_arms(two_arms, bounds, method, solver, rng, monitor)
