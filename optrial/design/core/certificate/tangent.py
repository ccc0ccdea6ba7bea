"""The certificate for a list of candidates: the bound of `equivalence.py`, with its rounding."""

from dataclasses import dataclass

import numpy as np

from optrial import limits
from optrial.design.core.certificate.equivalence import equivalence_bound, largest_total
from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, row_squares, triangle
from optrial.stored_names import stored_as


@stored_as("Certificate")
@dataclass(frozen=True)
class ListCertificate:
    """The certificate for a list: an approximate design, and multipliers that go with it."""

    weights: Floats
    """The approximate design, as a weight on each candidate. S is its covariance."""
    terms: Floats
    """Weights on the criterion's blocks, whose mean is G."""
    prices: Floats
    """The Lagrange multipliers of the constraints on the counts."""

    def bound(self, problem: DesignProblem) -> float:
        """The value, in the user's units, that no design of this problem is below."""
        white = problem.whitened
        return dual_bound_of(white, self).bound(white) + white.shift


@dataclass(frozen=True)
class DualBound:
    """A lower bound on the criterion, from a linear function of a design's counts.

    `level` is ⟨S, G⟩ or log det S. The sensitivities of a design d sum to at most `offset + scores
    @ d`, where a candidate's score is its sensitivity less its priced costs.
    """

    level: float
    scores: Floats
    offset: float
    rounding: float
    """The relative error of `level` and of the sums in the denominator, at most."""
    priced: float = 0.0
    """The size of the constraints' terms, which cancel in the denominator."""

    def bound(self, problem: DesignProblem) -> float:
        """The whitened bound, with every figure moved against the bound by its rounding."""
        total = self.offset + largest_total(self.scores, problem.upper, problem.runs)
        size = problem.parameters if problem.criterion.logarithmic else self.level
        total += self.rounding * (abs(total) + self.priced + size)
        level = self.level - self.rounding * abs(self.level)
        # A total below 0 means that the constraints conflict, which the search reports.
        return float(equivalence_bound(problem, level, total))


def dual_bound_at(problem: DesignProblem, root: Floats, rows: Floats) -> DualBound:
    """The dual bound at S = root root' for G = rows' rows, or for D if there are no rows."""
    if len(rows) > problem.parameters:
        rows = triangle(rows)
    sensitivity = root @ (root.T @ rows.T) if len(rows) else root
    level = np.sum(sensitivity * rows.T) if len(rows) else 2 * np.log(np.abs(np.diag(root))).sum()
    offset = row_squares(problem.fixed @ sensitivity).sum()
    longest = row_squares(problem.regressors).max(initial=0.0, where=problem.upper > 0)
    max_trace = problem.runs * longest + np.vdot(problem.fixed, problem.fixed)
    steps = problem.parameters * np.sqrt(np.vdot(root, root) * max_trace) + problem.runs + 4
    scores = row_squares(problem.regressors @ sensitivity)
    return DualBound(float(level), scores, float(offset), 2 * limits.ROUNDING * float(steps))


def dual_bound_of(white: DesignProblem, certificate: ListCertificate) -> DualBound:
    """The certificate's dual bound. Each constraint enters with its Lagrange multiplier."""
    shares = np.maximum(certificate.terms, 0) / np.maximum(certificate.terms, 0).sum()
    rows = white.criterion.weighted_rows(shares)
    dual = dual_bound_at(white, white.softened_root(certificate.weights), rows)
    scores = dual.scores
    offset = dual.offset
    priced = 0.0
    for price, rule in zip(np.maximum(certificate.prices, 0), white.on_counts, strict=True):
        scores = scores - price * rule.coefficients
        offset += price * rule.ceiling
        priced += price * rule.scale * (white.runs + 1)
    return DualBound(dual.level, scores, offset, dual.rounding, priced)
