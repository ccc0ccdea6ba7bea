"""Recomputes an assignment's counts, value and bounds without the code that found them."""

import math

import numpy as np

from optrial.assign.core.grouped import FREE
from optrial.assign.core.many_arms.certificate import certify_tangent
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import (
    Allocation,
    Bounds,
    Leaf,
    RandomizedDesign,
    TangentBound,
)
from optrial.assign.core.two_arms.certificates import certify_leaf, certify_shares, symmetric_root
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.errors import confirm
from optrial.numerics.linalg import Ints, unit_columns


def recheck_assignment(
    problem: AssignmentProblem, found: Allocation, bounds: Bounds, draws: RandomizedDesign | None
) -> list[str]:
    """List the claims that were recomputed and confirmed. Raise CheckError on any mismatch."""
    _recheck_value(problem, found)
    checked = ["counts", "value", "bounds above the value"]
    for name, bound in _certified_bounds(problem, bounds).items():
        claimed = found.bounds.get(name, np.inf)
        confirm(bound <= claimed + 1e-7, f"the {name} bound is really {bound}")
        checked += [f"{name} certificate"] if name in found.bounds else []
    if draws is not None:
        _recheck_value(problem, draws.picked_allocation(problem, found))
        checked += _recheck_draws(problem, draws)
    return checked


def _certified_bounds(problem: AssignmentProblem, bounds: Bounds) -> dict[str, float]:
    """The bounds that the certificates really prove, by name."""
    if isinstance(bounds, TangentBound):
        return {"tangent": certify_tangent(problem, bounds.roots, bounds.prices)}
    two_arms = TwoArmProblem.of(problem)
    certified = {"two_log_determinant": certify_shares(two_arms, bounds.shares)}
    if leaves := bounds.leaves:
        confirm(_cover(symmetric_root(two_arms), leaves), "the branches miss some assignments")
        name = "semidefinite_with_branching" if len(leaves) > 1 else "semidefinite"
        certified[name] = max(certify_leaf(two_arms, leaf) for leaf in leaves)
    return certified


def _recheck_value(problem: AssignmentProblem, found: Allocation) -> None:
    confirm(problem.allows(found.arms), "the assignment breaks a count or moves a fixed unit")
    value = sum(problem.arm_values(found.arms))
    tolerance = 1e-7 + 1e-14 * np.linalg.cond(unit_columns(problem.matrix)[0])
    confirm(
        math.isclose(value, found.value, rel_tol=0, abs_tol=tolerance),
        f"the value is really {value}",
    )
    for name, bound in found.bounds.items():
        confirm(bound >= value - 5 * tolerance, f"the {name} bound is below the value")


def _cover(root: Ints, leaves: list[Leaf]) -> bool:
    """Whether every assignment that agrees with `root` lies in some leaf."""
    inside = [
        leaf
        for leaf in leaves
        if ((leaf.fixed == root) | (leaf.fixed == FREE) | (root == FREE)).all()
    ]
    splits = [(leaf.fixed != FREE) & (root == FREE) for leaf in inside]
    if not inside or not all(split.any() for split in splits):
        return bool(inside)
    group = np.argmax(np.sum(splits, axis=0))
    sides = [np.where(np.arange(len(root)) == group, arm, root) for arm in (0, 1)]
    return all(_cover(side, inside) for side in sides)


def _recheck_draws(problem: AssignmentProblem, draws: RandomizedDesign) -> list[str]:
    confirm(all(problem.allows(draw) for draw in draws.table), "a draw breaks a count")
    rarest = draws.probabilities()[:, problem.free].min(initial=0.5)
    confirm(
        rarest >= draws.min_probability - 1e-9, f"a unit has a probability of only {rarest:.3g}"
    )
    return ["counts in every draw", "probabilities"]
