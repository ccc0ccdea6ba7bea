"""The upper bounds that a certificate proves for two arms, however it was found."""

import numpy as np

from optrial import limits
from optrial.assign.core.results import Leaf
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.quadratic import price_bound, sign_map, value_bound
from optrial.numerics.linalg import Floats, Ints


def log_det(blocks: Floats) -> float:
    """The summed log-determinants of a stack of symmetric matrices."""
    spectrum = np.linalg.eigvalsh(blocks)
    return float(np.log(spectrum).sum()) if spectrum.min() > 1e-13 else -np.inf


def arms(problem: TwoArmProblem, shares: Floats) -> Floats:
    """2 × d × d: the information of the treated arm and of the control, at these shares."""
    treated = problem.information(shares)
    return np.array([treated, np.eye(problem.parameters) - treated])


def tangent(problem: TwoArmProblem, shares: Floats, ridge: float = 0.0) -> tuple[float, Floats]:
    """A constant and slopes with value(z) ≤ constant + slopes @ z for every assignment z.

    For any S, log det M ≤ ⟨S, M⟩ − log det S − d; here S is each arm's inverse at `shares`.
    """
    size = problem.parameters
    both = arms(problem, shares) + ridge * np.eye(size)
    inverses = np.linalg.inv(both)
    slopes = np.einsum("ij,ij->i", problem.basis @ (inverses[0] - inverses[1]), problem.basis)
    constant = log_det(both) - 2 * size + np.trace(inverses[1]) + problem.offset
    # The trace and the slopes cancel, so their rounding can outweigh what is left.
    constant += 8 * limits.ROUNDING * (size + np.sqrt(len(slopes))) * np.einsum("aii->", inverses)
    return float(constant), problem.membership @ slopes


def certify_shares(problem: TwoArmProblem, shares: Floats) -> float:
    """The upper bound that these shares prove, whether or not they are optimal."""
    if log_det(arms(problem, shares)) == -np.inf:
        return problem.ceiling
    constant, slopes = tangent(problem, shares)
    return min(constant + float(slopes @ problem.top_scoring(slopes)), problem.ceiling)


def _with_anchor(problem: TwoArmProblem, rows: Floats) -> Floats:
    return np.vstack([rows[problem.free], np.eye(1, rows.shape[1])])


def mixed_information(grams: Floats, vectors: Floats, size: int) -> tuple[Floats, Floats]:
    """The matrices D_c = Σ_g v_gc A_g, one above the other, and M = I − Σ D_c².

    A_g is a row of `grams`, and v_g the same row of `vectors`.
    """
    stack = (vectors.T @ grams).reshape(-1, size)
    return stack, np.eye(size) - stack.T @ stack


def certify_leaf(whole: TwoArmProblem, leaf: Leaf) -> float:
    """The upper bound that a leaf's certificate proves for the assignments in that leaf."""
    problem = whole.with_fixed(leaf.fixed)
    if not problem.satisfiable:
        return -np.inf
    vectors = _with_anchor(problem, leaf.vectors)
    size = problem.parameters
    spectrum, axes = np.linalg.eigh(
        mixed_information(sign_map(problem) @ whole.grams, vectors, size)[1]
    )
    spectrum = np.maximum(spectrum, 1e-7)
    price = price_bound(problem, (axes / spectrum) @ axes.T, vectors, leaf.prices)
    return value_bound(problem, np.diag(spectrum), price)


def symmetric_root(problem: TwoArmProblem) -> Ints:
    """The fixed arms at the root of the branching tree. If the arms are interchangeable, the group
    of highest leverage is treated, which loses no value."""
    fixed = problem.fixed.copy()
    if problem.symmetric:
        fixed[np.argmax(problem.membership @ problem.leverage)] = 1
    return fixed
