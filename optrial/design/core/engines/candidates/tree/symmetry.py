"""Permutations of the candidates that leave a problem unchanged."""

import itertools

import numpy as np
import scipy.linalg

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Bools, Floats, Ints, row_squares
from optrial.runtime.monitor import Monitor

_MOST_CANDIDATES = 1500
_MOST_ENTRIES = 3_000_000
_CLOSE = 1e-11


def find_symmetries(white: DesignProblem, monitor: Monitor) -> Ints:
    """Find symmetries of a whitened problem, as permutations of the candidates, one to a row.

    A large group is returned only in part, and none is if time runs out. In whitened coordinates a
    symmetry is a rotation, which is fixed by where it sends one basis of candidates. So this lists
    the images of a basis that keep its inner products, and then tests each.
    """
    points = white.regressors
    count = white.candidates
    none = np.zeros((0, count), dtype=np.int64)
    if count > _MOST_CANDIDATES or monitor.expired:
        return none
    if np.linalg.matrix_rank(points) < white.parameters:
        return none
    basis = scipy.linalg.qr(points.T, mode="r", pivoting=True)[1][: white.parameters]
    gram = points @ points.T
    loadings = points @ white.criterion.rows.T
    grams = [gram / gram.max()]
    if loadings.any():
        grams.append(loadings @ loadings.T / row_squares(loadings).max())
    most = min(_MOST_ENTRIES // count, _MOST_ENTRIES * 10 // (count * white.parameters))
    images = np.zeros((1, 0), dtype=np.int64)
    for step, point in enumerate(basis):
        alike = [np.abs(np.diag(inner) - inner[point, point]) < 1e-9 for inner in grams]
        parents, children = np.nonzero(np.tile(np.all(alike, axis=0), (len(images), 1)))
        for earlier, inner in itertools.product(range(step), grams):
            if monitor.expired:
                return none
            found = inner[images[parents, earlier], children]
            fits = np.abs(found - inner[basis[earlier], point]) < 1e-9
            parents = parents[fits]
            children = children[fits]
        images = np.column_stack([images[parents[:most]], children[:most]])
    if len(images) < 2:
        return none
    rotations = np.linalg.inv(points[basis]) @ points[images]
    rng = np.random.default_rng(0)
    direction = rng.normal(size=white.parameters)
    permutations = np.empty((len(images), count), dtype=np.int64)
    ranks = np.argsort((rotations @ direction) @ points.T, axis=1)
    np.put_along_axis(permutations, ranks, np.argsort(points @ direction)[None], axis=1)
    keep = _preserves(white, permutations, rotations, rng)
    keep &= (permutations != np.arange(count)).any(axis=1)
    return np.ascontiguousarray(permutations[keep])


def _preserves(
    white: DesignProblem, permutations: Ints, rotations: Floats, rng: np.random.Generator
) -> Bools:
    """Whether each rotation, with its permutation, leaves every part of the problem unchanged.

    The parts are polynomials, so they are compared at one random point, where different ones
    differ.
    """
    direction = rng.normal(size=white.parameters)
    rotated = rotations @ direction
    directions = np.vstack([direction, rotated])

    def same(moved: Floats, original: Floats, ordered: bool = False) -> Bools:
        if not ordered:
            moved = np.sort(moved, axis=1)
            original = np.sort(original)
        close: Bools = np.abs(moved - original).max(axis=1) <= _CLOSE * np.abs(original).max()
        return close

    projections = white.regressors @ direction
    keep = same(rotated @ white.regressors.T, projections[permutations], ordered=True)
    keep &= same(row_squares(rotated)[:, None], np.array([direction @ direction]))
    keep &= (white.upper[permutations] == white.upper).all(axis=1)
    if len(white.fixed):
        fixed = row_squares(directions @ white.fixed.T)
        keep &= same(fixed[1:, None], fixed[:1])
    for criterion in (white.criterion, *(limit.criterion for limit in white.limits)):
        if not criterion.logarithmic:
            squares = (directions @ criterion.rows.T) ** 2
            terms = np.add.reduceat(squares, criterion.starts[:-1], axis=1)
            keep &= same(terms[1:], terms[0])

    def rules_agree(activities: Floats, caps: Floats) -> Bools:
        scales = np.abs(activities).max(axis=0) + np.abs(caps) + 1e-300
        excess = (activities - caps) / scales
        return same(excess[1:], excess[0])

    if white.on_counts:
        counts = rng.random(white.candidates)
        rules = np.array([rule.coefficients for rule in white.on_counts])
        activities = np.vstack([counts, counts[permutations]]) @ rules.T
        keep &= rules_agree(activities, np.array([rule.most for rule in white.on_counts]))
    if white.on_covariance:
        forms = [
            ((directions @ r.coefficients) * directions).sum(axis=1) for r in white.on_covariance
        ]
        keep &= rules_agree(np.array(forms).T, np.array([r.most for r in white.on_covariance]))
    return keep
