"""Recomputing an assignment's claims apart from the solver."""

import math

import numpy as np

from optrial.assign.core.arms.certificate import Tangent, certify_tangent
from optrial.assign.core.arms.problem import AnyProblem, ArmsProblem
from optrial.assign.core.certificates import certify_leaf, certify_shares, symmetric_root
from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import PartitionProblem
from optrial.assign.core.results import Leaf, Partition, Randomized, Relaxations
from optrial.errors import confirm
from optrial.numerics.linalg import Ints, log_det_gram, unit_columns


def recheck_partition(
    problem: PartitionProblem, found: Partition, relaxations: Relaxations, draws: Randomized | None
) -> list[str]:
    """Raise CheckError on any mismatch; otherwise list what was confirmed."""
    _recheck_value(problem, found)
    checked = ["counts", "value", "bounds above the value"]
    certified = {"two_log_determinant": certify_shares(problem, relaxations.shares)}
    if leaves := relaxations.leaves:
        confirm(_cover(symmetric_root(problem), leaves), "the branches miss some assignments")
        name = "semidefinite_with_branching" if len(leaves) > 1 else "semidefinite"
        certified[name] = max(certify_leaf(problem, leaf) for leaf in leaves)
    for name, bound in certified.items():
        confirm(
            bound <= found.bounds.get(name, np.inf) + 1e-7, f"the {name} bound is really {bound}"
        )
        checked += [f"{name} certificate"] if name in found.bounds else []
    if draws is not None:
        _recheck_value(problem, draws.realised(problem, found))
        checked += _recheck_draws(problem, draws)
    return checked


def recheck_arms(
    problem: ArmsProblem, found: Partition, tangent: Tangent, draws: Randomized | None
) -> list[str]:
    _recheck_value(problem, found)
    bound = certify_tangent(problem, tangent.roots, tangent.prices)
    confirm(bound <= found.bounds["tangent"] + 1e-7, f"the tangent bound is really {bound}")
    checked = ["counts", "value", "bounds above the value", "tangent certificate"]
    if draws is not None:
        _recheck_value(problem, draws.realised(problem, found))
        checked += _recheck_draws(problem, draws)
    return checked


def _recheck_value(problem: AnyProblem, found: Partition) -> None:
    confirm(problem.allows(found.treated), "the assignment breaks a count or moves a fixed unit")
    own = found.treated[problem.group]
    count = problem.arms if isinstance(problem, ArmsProblem) else 2
    value = sum(log_det_gram(problem.matrix[own == arm]) for arm in range(count))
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


def _recheck_draws(problem: AnyProblem, draws: Randomized) -> list[str]:
    confirm(all(problem.allows(draw) for draw in draws.table), "a draw breaks a count")
    rarest = draws.chances()[:, problem.free].min(initial=0.5)
    confirm(
        rarest >= draws.min_probability - 1e-9, f"a unit has a probability of only {rarest:.3g}"
    )
    return ["counts in every draw", "probabilities"]
