"""The optimized bound as a conic program in CVXPY: for any objective, and to test the faster
solvers."""

from functools import partial
from typing import Any

import numpy as np

from optrial import limits
from optrial.errors import NoSolutionError
from optrial.numerics.linalg import Floats, Ints
from optrial.numerics.solvers import solve_convex
from optrial.runtime.monitor import Monitor
from optrial.runtime.subprocesses import run_in_subprocess
from optrial.variance.core.bounds.objective import Norm, Objective, SlackSolution

_SOLVER_SHARE = 0.8
"""Of the time, since the solver's clock leaves out CVXPY's own work."""


def minimise_conic(
    objective: Objective, covariance: Floats, pairs: Ints, solver: str, monitor: Monitor
) -> SlackSolution:
    """Solves for the slack with a CVXPY solver. If time runs out first, the slack is 0."""
    size = len(covariance)
    mend = "Use target, trace, frobenius or schatten with `solver: auto`."
    schatten = any(not norm.entrywise and 2 != norm.p < np.inf for norm in objective.norms)
    limits.require_within(size, 40 if schatten else 600, "potential outcomes for CVXPY", mend)
    work = partial(_solve, objective, covariance, pairs, solver)
    # SCS takes Ctrl-C for itself, and the others do not hear it.
    brief = solver != "scs" and size <= (12 if schatten else 30)
    allowed = monitor.share(_SOLVER_SHARE)
    solved = work(monitor) if brief else run_in_subprocess(work, monitor)
    if allowed.expired:
        monitor.expire()
    if solved is None and not monitor.expired:
        raise NoSolutionError(
            f"{solver} found no bound. Raise `time_limit`, or try another `solver`."
        )
    return solved or SlackSolution.nothing(objective, size, pairs)


def _solve(
    objective: Objective, covariance: Floats, pairs: Ints, solver: str, monitor: Monitor
) -> SlackSolution | None:
    with monitor.paused():
        import cvxpy

    size = len(covariance)
    slack = cvxpy.Variable((size, size), PSD=True)
    bound = covariance + slack
    zero_on_pairs = bound[pairs[0], pairs[1]] == 0
    cost = cvxpy.sum(cvxpy.multiply(objective.linear_part(), slack))
    if objective.frobenius:
        cost += objective.frobenius * cvxpy.sum_squares(bound)
    # Each norm acts on its own copy of B, so that the link's multiplier is the norm's slope.
    copies = [cvxpy.Variable((size, size), symmetric=not n.entrywise) for n in objective.norms]
    links = [bound == copy for copy in copies]
    rules = [zero_on_pairs, *links]
    for norm, copy in zip(objective.norms, copies, strict=True):
        cost += norm.weight * _term(cvxpy, norm, copy, rules)
    if not solve_convex(
        cvxpy.Problem(cvxpy.Minimize(cost), rules), solver, _SOLVER_SHARE * monitor.remaining
    ):
        return None
    spectrum, axes = np.linalg.eigh(slack.value)
    clipped = (axes * np.maximum(spectrum, 0)) @ axes.T
    return SlackSolution(
        clipped, -zero_on_pairs.dual_value / 2, tuple(link.dual_value for link in links)
    )


def _term(cvxpy: Any, norm: Norm, matrix: Any, rules: list[Any]) -> Any:
    """One norm of the matrix as a CVXPY expression. Its constraints are appended to `rules`."""
    size = matrix.shape[0]
    if norm.entrywise and norm.p == np.inf:
        return cvxpy.sum_squares(_above(cvxpy, cvxpy.max(cvxpy.abs(matrix), axis=1), rules))
    if norm.entrywise:
        rows = cvxpy.hstack([cvxpy.pnorm(matrix[k], 2 * norm.p) for k in range(size)])
        return cvxpy.sum_squares(_above(cvxpy, rows, rules))
    if norm.p == np.inf:
        return cvxpy.lambda_max(matrix)
    if norm.p == 2:
        return cvxpy.norm(matrix, "fro")
    # A sorted vector that majorises the spectrum has at least its norm.
    spectrum = cvxpy.Variable(size, nonneg=True)
    rules += [cvxpy.diff(spectrum) <= 0, cvxpy.trace(matrix) <= cvxpy.sum(spectrum)]
    rules += [
        cvxpy.lambda_sum_largest(matrix, k) <= cvxpy.sum(spectrum[:k]) for k in range(1, size)
    ]
    return cvxpy.pnorm(spectrum, norm.p)


def _above(cvxpy: Any, values: Any, rules: list[Any]) -> Any:
    """New variables that are constrained to be at least these values."""
    level = cvxpy.Variable(values.shape)
    rules.append(values <= level)
    return level
