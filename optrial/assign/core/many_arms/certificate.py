"""The upper bound for several arms, and what proves it.

In an orthonormal basis, log det M ≤ ⟨W, M⟩ − log det W − d for any positive definite W. With one W
for each arm the value is at most linear in the assignment, and any prices (Lagrange multipliers)
on the counts bound that. With K arms, W = K·I and no prices give the value of K equal shares of the
information.
"""

import numpy as np

from optrial import limits
from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import AssignmentProblem
from optrial.numerics.linalg import Floats, log_det_gram, row_squares, unit_columns


def scores(problem: AssignmentProblem, roots: Floats) -> Floats:
    """groups × arms: ⟨W, A⟩, where W is the arm's matrix and A the group's information."""
    return np.asarray(
        problem.membership @ np.column_stack([row_squares(problem.basis @ root) for root in roots])
    )


def rounding(problem: AssignmentProblem) -> float:
    """A bound on the relative rounding error of the basis, and of sums over it."""
    condition = float(np.linalg.cond(unit_columns(problem.matrix)[0]))
    return limits.ROUNDING * problem.parameters * (50 + 10 * condition)


def certify_tangent(problem: AssignmentProblem, roots: Floats, prices: Floats) -> float:
    """The upper bound that any `roots` and `prices` prove, with a margin for rounding."""
    worth = scores(problem, roots)
    preassigned = np.flatnonzero(problem.fixed != FREE)
    net = (worth - prices[problem.stratum] - prices[-1])[problem.free]
    terms = np.array(
        [
            problem.arms * (log_det_gram(problem.matrix) - problem.parameters),
            -2 * np.linalg.slogdet(roots)[1].sum(),
            worth[preassigned, problem.fixed[preassigned]].sum() + net.max(axis=1).sum(),
            np.maximum(*(prices * limit for limit in problem.free_limits)).sum(),
        ]
    )
    return float(terms.sum() + rounding(problem) * np.sum(roots**2) + 1e-14 * np.abs(terms).sum())
