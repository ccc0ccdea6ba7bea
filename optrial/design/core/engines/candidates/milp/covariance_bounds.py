"""Intervals that contain the covariance of every design whose criterion is at most α.

With weights w on the criterion's blocks and N = Σ w_ℓ B_ℓ'B_ℓ, such a design has ⟨N, Σ⟩ ≤ α. Every
bound here follows from that for some w, so it holds however well w was optimised.

These are the bounds in section 3 of Harman and Rosa, Mixed-integer linear programming for computing
optimal experimental designs (arXiv:2305.17562), whose theorems and programs are named below.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from optrial.design.core.certificate.equivalence import largest_total
from optrial.design.core.criterion import Criterion
from optrial.design.core.problem import DesignProblem
from optrial.errors import InputError
from optrial.numerics.linalg import Floats, dependent_columns, row_squares, whitener
from optrial.numerics.solvers import solve_convex
from optrial.runtime.monitor import Monitor


@dataclass(frozen=True)
class CovarianceBounds:
    """Lower and upper bounds on Σ (each m × m) from several methods; infinite where one
    gives none."""

    sources: dict[str, tuple[Floats, Floats]]

    @property
    def low(self) -> Floats:
        """The highest lower bound on each entry."""
        tightest: Floats = np.max([low for low, _ in self.sources.values()], axis=0)
        return tightest

    @property
    def high(self) -> Floats:
        """The lowest upper bound on each entry."""
        tightest: Floats = np.min([high for _, high in self.sources.values()], axis=0)
        return tightest


def require_spanning(criterion: Criterion, purpose: str) -> None:
    """Raise InputError unless the criterion is made of traces whose rows span all the
    parameters."""
    if criterion.logarithmic or dependent_columns(criterion.rows):
        raise InputError(
            f"{purpose} cannot express criterion {criterion.name}: it needs A, I, G, MV, or "
            "contrasts that span all parameters. The default method, `branch_and_bound`, can."
        )


def covariance_bounds(
    white: DesignProblem, alpha: float, axes: Floats, solver: str, monitor: Monitor
) -> CovarianceBounds:
    """Bound each entry of `axes Σ axes'`, for a whitened problem. `solver` is one of CVXPY's.

    Once time is up, the bounds that are still to come are left out.
    """
    require_spanning(white.criterion, "`covariance_bounds`")
    whitening = whitener(white.criterion.rows)
    criterion = Criterion("", white.criterion.rows @ whitening, white.criterion.starts)
    targets = axes @ whitening
    size = len(axes)
    weights = {
        "uniform": [np.ones(criterion.size)] * size,
        "moore_penrose": [_block_norms(criterion, criterion.rows @ x) for x in targets],
        "optimal": [_optimal_weights(criterion, x, solver, monitor) for x in targets],
    }
    sources: dict[str, tuple[Floats, Floats]] = {}
    for name, each in weights.items():
        if sources and monitor.expired:
            break
        each = [w / w.sum() for w in each]
        spreads = np.sqrt([_spread(criterion, each[j], targets[[j]])[0, 0] for j in range(size)])
        first = alpha * np.outer(spreads, spreads)
        second = np.full((size, size), np.inf)
        for j, k in itertools.combinations(range(size), 2):
            if monitor.expired:
                break
            pair = _spread(criterion, each[j] + each[k], targets[[j, k]])
            second[j, k] = second[k, j] = alpha / 2 * np.linalg.eigvalsh(pair)[-1]
        sources[f"theorem_1_{name}"] = (-first, first)
        sources[f"theorem_2_{name}"] = (-second, second)
    low, high = _semidefinite(criterion, targets, solver, monitor)
    sources["semidefinite"] = (alpha * low, alpha * high)
    floors = np.full((size, size), -np.inf)
    np.fill_diagonal(floors, [0.0 if monitor.expired else _least_variance(white, x) for x in axes])
    sources["least_variance"] = (floors, np.full((size, size), np.inf))
    return CovarianceBounds(sources)


def _block_norms(criterion: Criterion, parts: Floats) -> Floats:
    norms: Floats = np.sqrt(np.add.reduceat(parts**2, criterion.starts[:-1]))
    return norms


def _spread(criterion: Criterion, weights: Floats, targets: Floats) -> Floats:
    """Compute X'N⁻¹X. A little uniform weight is added, so that N needs no pseudoinverse."""
    weights = np.maximum(weights, 0) / np.maximum(weights, 0).sum() + 1e-9 / len(weights)
    half = targets @ whitener(criterion.weighted_rows(weights / weights.sum()))
    return half @ half.T


def _optimal_weights(criterion: Criterion, target: Floats, solver: str, monitor: Monitor) -> Floats:
    """Find the best weights for one target, by the theorem of Elfving (1952).

    They are proportional to the ‖h_ℓ‖ that have the least sum subject to Σ B_ℓ'h_ℓ = target.
    """
    if criterion.size == 1 or monitor.expired:
        return np.ones(criterion.size)
    with monitor.paused():
        import cvxpy

    parts = cvxpy.Variable(len(criterion.rows))
    ends = criterion.starts
    if criterion.size == len(criterion.rows):
        cost = cvxpy.norm1(parts)
    else:
        cost = sum(cvxpy.norm(parts[a:b]) for a, b in itertools.pairwise(ends))
    rules = [criterion.rows.T @ parts == target / np.linalg.norm(target)]
    solved = solve_convex(cvxpy.Problem(cvxpy.Minimize(cost), rules), solver, monitor.remaining)
    return _block_norms(criterion, parts.value) if solved else np.ones(criterion.size)


def _semidefinite(
    criterion: Criterion, targets: Floats, solver: str, monitor: Monitor
) -> tuple[Floats, Floats]:
    """Solve the semidefinite programs (11) and (12) for α = 1, whose multipliers are
    the weights."""
    size = len(targets)
    low = np.full((size, size), -np.inf)
    high = np.full((size, size), np.inf)
    np.fill_diagonal(low, 0.0)
    if not monitor.affords(1e-10 * size**6 * (criterion.size > 1)) or monitor.expired:
        return low, high
    if criterion.size > 1:
        with monitor.paused():
            import cvxpy

        covariance = cvxpy.Variable((size, size), PSD=True)
        aim = cvxpy.Parameter((size, size))
        within = criterion.grams @ cvxpy.vec(covariance, order="C") <= 1
        goal = cvxpy.Maximize(cvxpy.sum(cvxpy.multiply(aim, covariance)))
        program = cvxpy.Problem(goal, [within])
    for j, k in itertools.combinations_with_replacement(range(size), 2):
        for sign, side in ((1, high), (-1, low))[: 1 if j == k else 2]:
            if monitor.expired:
                return low, high
            weights = np.ones(criterion.size)
            if criterion.size > 1:
                product = np.outer(targets[j], targets[k])
                aim.value = sign * (product + product.T) / np.linalg.norm(product)
                if solve_convex(program, solver, monitor.remaining) and within.dual_value.max() > 0:
                    weights = within.dual_value
            pair = _spread(criterion, weights, targets[[j, k]])
            side[j, k] = side[k, j] = (pair[0, 1] + sign * np.sqrt(pair[0, 0] * pair[1, 1])) / 2
    return low, high


def _least_variance(white: DesignProblem, target: Floats) -> float:
    """Bound x'M⁻¹x from below by (x'y)² / y'My, with the y of the x-optimal approximate design."""
    points = white.all_rows
    sides = np.vstack([points, -points])
    found = scipy.optimize.linprog(
        -target / np.linalg.norm(target), sides, np.ones(len(sides)), bounds=(None, None)
    )
    direction = (found.x if found.success else target)[:, None]
    most = largest_total(row_squares(white.regressors @ direction), white.upper, white.runs)
    return float((target @ direction)[0] ** 2 / (most + row_squares(white.fixed @ direction).sum()))
