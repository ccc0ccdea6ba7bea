"""The upper bound for several arms, and what proves it.

In an orthonormal basis, log det M ≤ ⟨W, M⟩ − log det W − d for any positive definite W. With one W
for each arm the value is at most linear in the assignment, and any prices on the counts bound that.
W = K·I and no prices give the value of K equal shares of the information.
"""

from dataclasses import dataclass

import numpy as np

from optrial import limits
from optrial.assign.core.arms.problem import ArmsProblem
from optrial.assign.core.grouped import FREE
from optrial.numerics.linalg import Floats, log_det_gram, row_squares, unit_columns


@dataclass(frozen=True)
class Tangent:
    bounds: dict[str, float]
    roots: Floats
    """arms × d × d: each W is LL'."""
    prices: Floats
    """A row for each stratum and one for all, × arms."""


def scores(problem: ArmsProblem, roots: Floats) -> Floats:
    """groups × arms: ⟨W, the group's information⟩."""
    return np.asarray(
        problem.membership @ np.column_stack([row_squares(problem.basis @ root) for root in roots])
    )


def rounding(problem: ArmsProblem) -> float:
    """The relative error of the basis, and of sums over it."""
    condition = float(np.linalg.cond(unit_columns(problem.matrix)[0]))
    return limits.ROUNDING * problem.parameters * (50 + 10 * condition)


def certify_tangent(problem: ArmsProblem, roots: Floats, prices: Floats) -> float:
    worth = scores(problem, roots)
    settled = np.flatnonzero(problem.fixed != FREE)
    net = (worth - prices[problem.stratum] - prices[-1])[problem.free]
    terms = np.array(
        [
            problem.arms * (log_det_gram(problem.matrix) - problem.parameters),
            -2 * np.linalg.slogdet(roots)[1].sum(),
            worth[settled, problem.fixed[settled]].sum() + net.max(axis=1).sum(),
            np.maximum(*(prices * limit for limit in problem.limits)).sum(),
        ]
    )
    return float(terms.sum() + rounding(problem) * np.sum(roots**2) + 1e-14 * np.abs(terms).sum())
