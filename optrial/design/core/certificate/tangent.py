"""The inequality behind every bound, in plain linear algebra.

For any positive definite S and any design d, with v = ⟨S, G⟩ and g_i = f_i'SGSf_i,

    ⟨M(d)⁻¹, G⟩ ≥ v² / Σ d_i g_i        log det M(d)⁻¹ ≥ log det S − m log(Σ d_i f_i'Sf_i / m).
"""

from dataclasses import dataclass

import numpy as np

from optrial import limits
from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints, row_squares, triangle


@dataclass(frozen=True)
class Certificate:
    """Weights on candidates (they give S), on the criterion's blocks (G), and on constraints."""

    weights: Floats
    terms: Floats
    prices: Floats


@dataclass(frozen=True)
class Plane:
    """`level` is v or log det S. The denominator is at most `offset + scores @ d`."""

    level: float
    scores: Floats
    offset: float
    rounding: float
    """The relative error of `level` and of the sums in the denominator, at most."""
    priced: float = 0.0
    """The size of the constraints' terms, which cancel in the denominator."""

    def bound(self, problem: DesignProblem) -> float:
        """With every figure moved against the bound by its rounding."""
        total = self.offset + most_score(self.scores, problem.upper, problem.runs)
        own = problem.parameters if problem.criterion.logarithmic else self.level
        total += self.rounding * (abs(total) + self.priced + own)
        level = self.level - self.rounding * abs(self.level)
        if total <= 0:
            return -np.inf  # the constraints conflict, which the search reports
        if problem.criterion.logarithmic:
            return float(level - problem.parameters * np.log(total / problem.parameters))
        return level**2 / total


def most_score(scores: Floats, upper: Ints, runs: int) -> float:
    """The largest scores @ d over 0 ≤ d ≤ upper with Σ d = runs."""
    order = np.argsort(-scores)
    filled = np.diff(np.minimum(np.cumsum(upper[order]), runs), prepend=0)
    return float(scores[order] @ filled)


def plane_at(problem: DesignProblem, root: Floats, rows: Floats) -> Plane:
    """The plane at S = root root' for G = rows' rows, or for D if there are no rows."""
    if len(rows) > problem.parameters:
        rows = triangle(rows)
    probe = root @ (root.T @ rows.T) if len(rows) else root
    level = np.sum(probe * rows.T) if len(rows) else 2 * np.log(np.abs(np.diag(root))).sum()
    offset = row_squares(problem.fixed @ probe).sum()
    longest = row_squares(problem.regressors).max(initial=0.0, where=problem.upper > 0)
    max_trace = problem.runs * longest + np.vdot(problem.fixed, problem.fixed)
    steps = problem.parameters * np.sqrt(np.vdot(root, root) * max_trace) + problem.runs + 4
    scores = row_squares(problem.regressors @ probe)
    return Plane(float(level), scores, float(offset), 2 * limits.ROUNDING * float(steps))


def tangent_plane(white: DesignProblem, certificate: Certificate) -> Plane:
    criterion = white.criterion
    shares = np.maximum(certificate.terms, 0) / np.maximum(certificate.terms, 0).sum()
    rows = criterion.rows * np.sqrt(np.repeat(shares, np.diff(criterion.starts)))[:, None]
    plane = plane_at(white, white.softened_root(certificate.weights), rows)
    scores = plane.scores
    offset = plane.offset
    priced = 0.0
    for price, rule in zip(np.maximum(certificate.prices, 0), white.on_counts, strict=True):
        scores = scores - price * rule.coefficients
        offset += price * rule.ceiling
        priced += price * rule.scale * (white.runs + 1)
    return Plane(plane.level, scores, offset, plane.rounding, priced)
