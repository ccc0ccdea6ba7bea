"""The linearised objective as a quadratic form in the signs, and bounds on its maximum.

The signs are one for each free group and an anchor, always +1, that carries the fixed groups.
For any positive definite M, with K_gh = tr(A_g M⁻¹ A_h) and A the groups' information,

    log det(I − D²) ≤ log det M + d log(p/d)     whenever   p ≥ tr M⁻¹ − Z'KZ.

Maximising the right side is the pricing problem of Wang, Xie and Ryzhov (2026),
"D-optimal partitioning".
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from optrial import limits
from optrial.assign.core.grouped import FREE
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.numerics.linalg import Bools, Floats, eigen_seconds
from optrial.runtime.monitor import Monitor

MOST_UNITS = 3000
"""The quadratic form is an n × n matrix."""


def fits_in_memory(problem: TwoArmProblem) -> bool:
    """Whether the problem is small enough for the quadratic form to be held in memory."""
    units = len(problem.matrix)
    return units <= MOST_UNITS and units * problem.parameters**2 <= 4e7


def certificate_seconds(problem: TwoArmProblem) -> float:
    """About how many seconds `price_bound` takes, with one step of the search for its arguments."""
    return (
        0.8 * eigen_seconds(len(problem.matrix)) + 2e-8 * problem.matrix.size * problem.parameters
    )


def abandoned(problem: TwoArmProblem, monitor: Monitor) -> bool:
    """Whether Ctrl-C was pressed, and a certificate would keep the user waiting."""
    return monitor.stop.is_set() and certificate_seconds(problem) > 1


def sign_map(problem: TwoArmProblem) -> scipy.sparse.csr_array:
    """(free + 1) × groups: what each sign contributes to each group."""
    free = problem.fixed == FREE
    rows = np.where(free, np.cumsum(free) - 1, len(problem.free))
    values = np.where(free, 1.0, 2.0 * problem.fixed - 1)
    shape = (len(problem.free) + 1, problem.groups)
    return scipy.sparse.csr_array((values, (rows, np.arange(problem.groups))), shape=shape)


def signs_of(problem: TwoArmProblem, treated: Bools) -> Floats:
    """Z: +1 for each treated free group, −1 for each other, and then the anchor's +1."""
    return np.append(2.0 * treated[problem.free] - 1, 1.0)


def coupling(problem: TwoArmProblem, inverse: np.ndarray) -> Floats:
    """K, the matrix of the quadratic form, for M⁻¹ = `inverse`."""
    basis = problem.basis
    gather = sign_map(problem) @ problem.membership
    units = (basis @ basis.T) * (basis @ inverse @ basis.T)
    return np.asarray(gather @ (gather @ units).T)


def count_rules(problem: TwoArmProblem) -> tuple[Floats, Floats]:
    """The limits on the counts that can bind, as rules @ free signs ≤ caps."""
    low, high, least, most = problem.free_range
    strata = problem.free_strata
    rules = []
    caps = []
    ranges = [(strata == s, low[s], high[s]) for s in np.unique(strata)] if len(low) > 1 else []
    if len(low) == 1 or least > low.sum() or most < high.sum():
        ranges.append((strata >= 0, least, most))
    for members, fewest, greatest in ranges:
        if greatest < members.sum():
            rules.append(members * 1.0)
            caps.append(2.0 * greatest - members.sum())
        if fewest > 0:
            rules.append(members * -1.0)
            caps.append(members.sum() - 2.0 * fewest)
    return np.array(rules).reshape(len(caps), len(strata)), np.array(caps)


def price_bound(problem: TwoArmProblem, inverse: Floats, vectors: Floats, prices: Floats) -> float:
    """A number p ≥ tr M⁻¹ − Z'KZ for every allowed Z, by weak semidefinite duality.

    Any `vectors` and non-negative `prices` give a valid p, and near-optimal ones give a low p.
    """
    rules, caps = count_rules(problem)
    form = -coupling(problem, inverse)
    weights = -np.diag(form).copy()
    pull = np.maximum(prices, 0) @ rules / 2
    form[-1, :-1] -= pull
    form[:-1, -1] -= pull
    diagonal = np.einsum("ij,ij->i", form @ vectors, vectors)
    form[np.diag_indices_from(form)] -= diagonal
    # Z'(form)Z ≤ λ Σ w_i if form ⪯ λ diag(w). Weights of each row's own scale keep λ small.
    weights += np.abs(diagonal + weights)
    weights += 1e-3 * weights.mean() + 1e-30  # all are 0 if the fixed units balance perfectly
    form /= np.sqrt(np.outer(weights, weights))
    last = len(form) - 1
    top = scipy.linalg.eigvalsh(form, subset_by_index=(last, last), overwrite_a=True)[0]
    extra = diagonal.sum() + (top + 1e-12) * weights.sum() + np.maximum(prices, 0) @ caps
    # K is positive semidefinite, so tr M⁻¹ alone is a bound too. It implies Proposition 5.2.
    trace = np.trace(inverse)
    rounding = 8 * limits.ROUNDING * (len(problem.matrix) + problem.parameters) * trace
    return float(trace + min(extra, 0.0) + rounding)


def value_bound(problem: TwoArmProblem, mixed: Floats, price: float) -> float:
    """The upper bound on the D-criterion that follows from M = `mixed` and p = `price`."""
    size = problem.parameters
    scaled = size * np.log(max(price, 1e-300) / size)
    return float(np.linalg.slogdet(mixed)[1] + scaled + problem.ceiling)
