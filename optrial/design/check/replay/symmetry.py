"""Whether a permutation of the candidates takes better designs to better designs."""

import numpy as np
import scipy.sparse.csgraph

from optrial.design.check.replay.claim import Claim
from optrial.design.check.replay.nodes import Nodes
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, Ints

_CLOSE = 1e-9
_FALSE = "the proof uses a false symmetry"


def _confirm_same(moved: Floats, own: Floats, what: str, any_order: bool = False) -> None:
    """`moved` has one version of `own` for each permutation. Their rows are compared."""
    if not own.size:
        return
    moved = moved.reshape(len(moved), len(own), -1)
    own = own.reshape(len(own), -1)
    if any_order:
        key = np.random.default_rng(0).normal(size=own.shape[1])
        moved = np.take_along_axis(moved, np.argsort(moved @ key)[..., None], axis=1)
        own = own[np.argsort(own @ key)]
    confirm(
        np.abs(moved - own).max() <= _CLOSE * np.abs(own).max(), f"{_FALSE}, which changes {what}"
    )


def _confirm_same_rules(moved: Floats, own: Floats, most: Floats, what: str) -> None:
    def scaled(sides: Floats) -> Floats:
        flat = sides.reshape(len(sides), len(most), -1)
        both = np.dstack([flat, np.broadcast_to(most, flat.shape[:2])])
        return np.asarray(both / (np.abs(both).max(axis=2, keepdims=True) + 1e-300))

    if len(most):
        _confirm_same(scaled(moved), scaled(own[None])[0], what, any_order=True)


def confirm_symmetries(claim: Claim, permutations: Ints) -> None:
    """Each must be a rotation Q of the regressors that leaves everything else as it is."""
    problem = claim.problem
    points = claim.problem.regressors
    grams = [
        np.array([own.block(k).T @ own.block(k) for k in range(own.size)])
        for own in (claim.criteria if len(permutations) else ())
    ]
    forms = np.array([rule.coefficients for rule in problem.on_covariance])
    forms = forms.reshape(-1, problem.parameters, problem.parameters)
    cells = points.size + forms.size + sum(own.size for own in grams)
    for first in range(0, len(permutations), step := 1 + 1_000_000 // cells):
        some = permutations[first : first + step]
        confirm((np.sort(some) == np.arange(len(points))).all(), f"{_FALSE}: no permutation")
        q = (np.linalg.pinv(points) @ points[some])[:, None]
        _confirm_same(q @ q.mT, np.eye(problem.parameters), "the information")
        _confirm_same(points[some] @ q[:, 0].mT, points, "the regressors")
        confirm(
            (problem.upper[some] == problem.upper).all(), f"{_FALSE}, which changes the replicates"
        )
        for own in (claim.prior.T @ claim.prior)[None], *grams:
            _confirm_same(q.mT @ own @ q, own, "a criterion or the fixed runs", any_order=True)
        costs = claim.costs[:, some].swapaxes(0, 1)
        _confirm_same_rules(costs, claim.costs, claim.budgets, "a constraint")
        caps = np.array([rule.most for rule in problem.on_covariance])
        _confirm_same_rules(q.mT @ forms @ q, forms, caps, "a constraint")


def orbits(nodes: Nodes, owners: Ints, permutations: Ints) -> Ints:
    """Labels, one row a node, that are equal for candidates that its symmetries connect. Each
    permutation must take the node that owns it onto itself."""
    cells = np.where(nodes.high > 0, nodes.cell, -1)
    for part in (nodes.low, nodes.high, cells):
        same = part[owners[:, None], permutations] == part[owners]
        confirm(same.all(), f"{_FALSE}, which does not keep its node")
    places = np.arange(cells.size).reshape(cells.shape)
    ends = places[owners].ravel(), places[owners[:, None], permutations].ravel()
    links = scipy.sparse.coo_array((np.ones(permutations.size), ends), (cells.size,) * 2)
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return np.asarray(labels.reshape(cells.shape))
