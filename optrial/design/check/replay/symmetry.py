"""Checking that a permutation of the candidates maps every design to one that is just as good."""

import numpy as np
import scipy.sparse.csgraph

from optrial.design.check.replay.claim import Claim
from optrial.design.check.replay.nodes import Nodes
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, Ints

_CLOSE = 1e-9
_FALSE = "the proof uses a false symmetry"


def _confirm_same(moved: Floats, original: Floats, what: str, any_order: bool = False) -> None:
    """Confirm that each permutation's version of `original`, in `moved`, has the same rows."""
    if not original.size:
        return
    moved = moved.reshape(len(moved), len(original), -1)
    original = original.reshape(len(original), -1)
    if any_order:
        key = np.random.default_rng(0).normal(size=original.shape[1])
        moved = np.take_along_axis(moved, np.argsort(moved @ key)[..., None], axis=1)
        original = original[np.argsort(original @ key)]
    confirm(
        np.abs(moved - original).max() <= _CLOSE * np.abs(original).max(),
        f"{_FALSE}, which changes {what}",
    )


def _confirm_same_rules(moved: Floats, original: Floats, most: Floats, what: str) -> None:
    def scaled(sides: Floats) -> Floats:
        flat = sides.reshape(len(sides), len(most), -1)
        both = np.dstack([flat, np.broadcast_to(most, flat.shape[:2])])
        return np.asarray(both / (np.abs(both).max(axis=2, keepdims=True) + 1e-300))

    if len(most):
        _confirm_same(scaled(moved), scaled(original[None])[0], what, any_order=True)


def confirm_symmetries(claim: Claim, permutations: Ints) -> None:
    """Confirm that each permutation is a rotation Q of the regressors that changes nothing else."""
    problem = claim.problem
    points = claim.problem.regressors
    grams = [
        np.array([each.block(k).T @ each.block(k) for k in range(each.size)])
        for each in (claim.criteria if len(permutations) else ())
    ]
    forms = np.array([rule.coefficients for rule in problem.on_covariance])
    forms = forms.reshape(-1, problem.parameters, problem.parameters)
    cells = points.size + forms.size + sum(gram.size for gram in grams)
    for first in range(0, len(permutations), step := 1 + 1_000_000 // cells):
        some = permutations[first : first + step]
        confirm((np.sort(some) == np.arange(len(points))).all(), f"{_FALSE}: no permutation")
        q = (np.linalg.pinv(points) @ points[some])[:, None]
        _confirm_same(q @ q.mT, np.eye(problem.parameters), "the information")
        _confirm_same(points[some] @ q[:, 0].mT, points, "the regressors")
        confirm(
            (problem.upper[some] == problem.upper).all(), f"{_FALSE}, which changes the replicates"
        )
        for gram in (claim.fixed_root.T @ claim.fixed_root)[None], *grams:
            _confirm_same(q.mT @ gram @ q, gram, "a criterion or the fixed runs", any_order=True)
        costs = claim.costs[:, some].swapaxes(0, 1)
        _confirm_same_rules(costs, claim.costs, claim.budgets, "a constraint")
        caps = np.array([rule.most for rule in problem.on_covariance])
        _confirm_same_rules(q.mT @ forms @ q, forms, caps, "a constraint")


def orbits(nodes: Nodes, owners: Ints, permutations: Ints) -> Ints:
    """Label the candidates of each node (one to a row) by their orbits under its symmetries.

    Permutation k belongs to node `owners[k]`, and is confirmed to map that node onto itself.
    """
    cells = np.where(nodes.high > 0, nodes.cell, -1)
    for part in (nodes.low, nodes.high, cells):
        same = part[owners[:, None], permutations] == part[owners]
        confirm(same.all(), f"{_FALSE}, which does not keep its node")
    places = np.arange(cells.size).reshape(cells.shape)
    ends = places[owners].ravel(), places[owners[:, None], permutations].ravel()
    links = scipy.sparse.coo_array((np.ones(permutations.size), ends), (cells.size,) * 2)
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return np.asarray(labels.reshape(cells.shape))
