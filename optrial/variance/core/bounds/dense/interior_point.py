"""Linear objectives by a primal–dual interior-point method on the pairs' multipliers.

It takes the predictor and corrector steps of Mehrotra (1992), SIAM Journal on Optimization 2,
575–601, along the HKM direction of Helmberg, Rendl, Vanderbei and Wolkowicz (1996), SIAM Journal on
Optimization 6, 342–361.
"""

import numpy as np
import scipy.linalg

from optrial.numerics.linalg import Floats, Ints, eigen_seconds
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.objective import SlackSolution, on_pairs


def minimise_linear(
    weights: Floats, constant: float, pairs: Ints, wanted: Floats, monitor: Monitor
) -> SlackSolution:
    """Minimises ⟨W, S⟩ + constant over S ⪰ 0 with S[pairs] = wanted, for W ≻ 0.

    It starts from a point that is feasible for both the primal and the dual.
    """
    size = len(weights)
    (i, j) = pairs
    slack = on_pairs(size, pairs, wanted)
    sums = np.abs(slack).sum(axis=1)
    slack += np.diag(1.2 * sums + 0.1 * sums.mean())
    multipliers = np.zeros(len(wanted))
    for _ in range(60):
        reduced = weights - on_pairs(size, pairs, multipliers)
        gap = np.vdot(slack, reduced)
        value = float(np.vdot(slack, weights))
        monitor.report(constant + value, constant + value - float(gap))
        if gap < 1e-8 * value or monitor.expired:
            break
        try:
            slack_root = _inverse_root(slack)
            reduced_root = _inverse_root(reduced)
            inverse = reduced_root.T @ reduced_root
            if not monitor.affords(eigen_seconds(len(wanted)) / 6):
                break
            schur = _factor_schur(slack, inverse, pairs)
        except np.linalg.LinAlgError:
            break  # as close to the boundary as the arithmetic allows
        aim = np.zeros_like(slack)
        for correcting in (False, True):
            if monitor.expired:
                return SlackSolution(slack, multipliers)
            right = 2 * wanted - aim[i, j] - aim[j, i]
            change = scipy.linalg.cho_solve(schur, right, check_finite=False)
            shift = on_pairs(size, pairs, change)
            move = aim - slack + slack @ shift @ inverse
            move = (move + move.T) / 2
            primal = _step(slack_root, move)
            dual = _step(reduced_root, -shift)
            if not correcting:
                reached = np.vdot(slack + primal * move, reduced - dual * shift)
                centre = max((reached / gap) ** 2, 1e-3) * gap / size
                aim = centre * inverse + move @ shift @ inverse
        if max(primal, dual) < 1e-4:
            break
        slack = slack + primal * move
        multipliers = multipliers + dual * change
    return SlackSolution(slack, multipliers)


def _inverse_root(matrix: Floats) -> Floats:
    lower = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    inverse: Floats = scipy.linalg.lapack.dtrtri(lower, lower=1)[0]
    return inverse


def _step(inverse_root: Floats, move: Floats) -> float:
    """Most of the way to the boundary of the cone, and at most a full step."""
    scaled = inverse_root @ move @ inverse_root.T
    lowest = scipy.linalg.eigvalsh(scaled, subset_by_index=(0, 0), check_finite=False)[0]
    return float(0.95 / max(-lowest, 0.95))


def _factor_schur(slack: Floats, inverse: Floats, pairs: Ints) -> tuple[Floats, bool]:
    """The Cholesky factor of the Schur complement, which has a row for each pair."""
    i, j = pairs
    schur = np.empty((len(i), len(i)))
    columns = [np.ascontiguousarray(m[:, side]) for m in (slack, inverse) for side in (i, j)]
    slack_i, slack_j, inverse_i, inverse_j = columns
    for start in range(0, len(i), 64):  # in strips that stay in the cache
        a = i[start : start + 64]
        b = j[start : start + 64]
        strip = slack_i[a] * inverse_j[b]
        strip += slack_j[b] * inverse_i[a]
        strip += slack_j[a] * inverse_i[b]
        strip += slack_i[b] * inverse_j[a]
        schur[start : start + 64] = strip
    # The matrix turns singular near a degenerate optimum; a growing ridge keeps it usable.
    for ridge in (1e-14, 1e-11, 1e-8):
        schur[np.diag_indices_from(schur)] *= 1 + ridge
        try:
            return scipy.linalg.cholesky(schur.T, lower=True, check_finite=False), True
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError
