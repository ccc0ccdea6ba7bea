"""The lower bound behind every certificate, from the general equivalence theorem.

Take any positive definite S, usually the covariance of a good design. For a criterion ⟨M⁻¹, G⟩ the
sensitivity function is g(x) = f(x)'SGSf(x), and for D it is f(x)'Sf(x). If the sensitivities of no
feasible design sum to more than T, then every feasible design has

    ⟨M⁻¹, G⟩ ≥ ⟨S, G⟩² / T        log det M⁻¹ ≥ log det S − m log(T / m).

See Kiefer and Wolfowitz (1960), The equivalence of two extremum problems, Canadian Journal of
Mathematics 12; and Pukelsheim (1993), Optimal Design of Experiments, chapter 7. The three kinds of
certificate differ only in how they find T: on a list, over a region in blocks, or under a prior.
"""

from typing import Protocol

import numpy as np

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints


class Certificate(Protocol):
    """Numbers from which a bound can be recomputed without the search that found them."""

    def bound(self, problem: DesignProblem) -> float:
        """The value, in the user's units, that no design of this problem is below."""


def equivalence_bound(
    problem: DesignProblem, level: float | Floats, total: float | Floats
) -> Floats:
    """The bound, where `level` is ⟨S, G⟩ or log det S and `total` is T; −∞ unless 0 < T < ∞."""
    size = problem.parameters
    with np.errstate(all="ignore"):
        if problem.criterion.logarithmic:
            bound = level - size * np.log(total / size)
        else:
            bound = np.maximum(level, 0) ** 2 / total
    return np.where((total > 0) & (total < np.inf), bound, -np.inf)


def largest_total(scores: Floats, upper: Ints, runs: int) -> float:
    """The largest scores @ d over 0 ≤ d ≤ upper with Σ d = runs."""
    order = np.argsort(-scores)
    filled = np.diff(np.minimum(np.cumsum(upper[order]), runs), prepend=0)
    return float(scores[order] @ filled)
