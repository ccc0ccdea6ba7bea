"""The inequality behind every bound, in plain linear algebra.

For any positive definite S and any design d, with v = ⟨S, G⟩ and g_i = f_i'SGSf_i,

    ⟨M(d)⁻¹, G⟩ ≥ v² / Σ d_i g_i        log det M(d)⁻¹ ≥ log det S − m log(Σ d_i f_i'Sf_i / m).
"""

from dataclasses import dataclass

import numpy as np

from optrial.design.problem import DesignProblem
from optrial.linalg import Floats, Ints, row_squares, triangle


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

    def bound(self, problem: DesignProblem) -> float:
        total = self.offset + most_score(self.scores, problem.upper, problem.runs)
        if total <= 0:
            return -np.inf  # the constraints conflict, which the search reports
        if problem.criterion.logarithmic:
            return float(self.level - problem.parameters * np.log(total / problem.parameters))
        return self.level**2 / total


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
    return Plane(float(level), row_squares(problem.regressors @ probe), float(offset))


def tangent_plane(white: DesignProblem, certificate: Certificate) -> Plane:
    criterion = white.criterion
    shares = np.maximum(certificate.terms, 0) / np.maximum(certificate.terms, 0).sum()
    rows = criterion.rows * np.sqrt(np.repeat(shares, np.diff(criterion.starts)))[:, None]
    plane = plane_at(white, white.softened_root(certificate.weights), rows)
    scores, offset = plane.scores, plane.offset
    for price, rule in zip(np.maximum(certificate.prices, 0), white.on_counts, strict=True):
        scores = scores - price * rule.coefficients
        offset += price * rule.most
    return Plane(plane.level, scores, offset)
