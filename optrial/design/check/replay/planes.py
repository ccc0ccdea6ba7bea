"""A node's tangent plane: a linear inequality that the counts of every better design meet.

It is the bound of the equivalence theorem (Kiefer and Wolfowitz 1960), derived here a second time.

Take any triangular T, weights a ≥ 0 on the terms, and prices μ ≥ 0 on the constraints. Let S = T'T,
G = Σ a_k B_k'B_k over the traces, α = Σ a_k over the determinants, and t = Σ a_k · target_k. A
better design has ⟨Σ, G⟩ + α log det Σ ≤ t. With v = ⟨S, G⟩, and U = Σ f'(SGS + αS)f over all its
runs:

    traces only          ⟨Σ, G⟩ ≥ v² / U                              (Cauchy and Schwarz)
    determinants only    log det Σ ≥ log det S − m log(U / αm)        (the mean of SM's eigenvalues)
    both                 ⟨Σ, G⟩ + α log det Σ ≥ 2v + α (log det S + m) − U        (a tangent)

Each gives a least U. Subtracting μ times the constraints keeps that true.

With G = C'C, these hold for any matrix Y in place of CS, if v = ⟨Y, C⟩ and Y'Y replaces SGS. So the
rounding of Y does not matter, and that of v and U is bounded through the norms of Y and C (Higham
2002, Accuracy and Stability of Numerical Algorithms, section 3.1). No margin is a factor that could
change a sign, and none shrinks when T is merely rescaled.
"""

import numpy as np

from optrial import limits
from optrial.design.check.replay.claim import Claim, square_root
from optrial.design.check.replay.form import LARGEST
from optrial.design.check.replay.nodes import Entries
from optrial.errors import confirm
from optrial.numerics.linalg import Floats

_UNDERFLOW = 1e-280


def _main_rows(c: Floats) -> Floats:
    """Reduce each matrix to the rows of its pivoted QR decomposition that are not negligible.

    A row is dropped if its squared length is below 1e-13 of the first's. Dropping rows only lowers
    G, and it keeps a huge S from magnifying rounding errors.
    """
    rows = []
    least = 1e-13 * (c**2).sum(axis=1).max(axis=1)[:, None, None]
    for _ in range(c.shape[2]):
        pivot = np.take_along_axis(c, (c**2).sum(axis=1, keepdims=True).argmax(2)[..., None], 2)
        square = pivot.mT @ pivot
        pivot = pivot * (square > least) / np.sqrt(square + 1e-300)
        rows.append(pivot.mT @ c)
        c = c - pivot * rows[-1]
    return np.hstack(rows)


def _norms(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.norm(matrices, axis=(1, 2)))


def plane_inequality(claim: Claim, planes: Floats, entries: Entries) -> tuple[Floats, Floats]:
    """Compute each entry's score, and for each node the least total score of a better design."""
    size = claim.problem.parameters
    count = len(planes)
    lower, weights, prices = np.split(
        planes, np.cumsum([size * (size + 1) // 2, len(claim.targets)]), axis=1
    )
    # Any weights give a true inequality, and tiny ones would lose their digits to underflow.
    weights = np.where(weights * claim.scales < 1 / LARGEST, 0.0, weights)
    t = np.zeros((count, size, size))
    t[:, *np.tril_indices(size)] = lower
    # A sum loses up to ε for each term, and a product y'f up to εm‖y‖‖f‖.
    terms = len(claim.targets) + np.bincount(entries.node, minlength=count) + size + 4
    of_sums = limits.ROUNDING * terms.astype(float)
    of_products = limits.ROUNDING * size

    # Rows y with Σ (y'f)² = f'(SGS + αS)f, so that no sum has negative terms.
    c = np.sqrt(weights[:, claim.term_of_row, None]) * claim.blocks
    c = _main_rows(square_root(c)) if len(claim.blocks) > size else c  # G ≥ c'c
    sensitivity_rows = c @ t.mT @ t
    v = (sensitivity_rows * c).sum(axis=(1, 2)) - of_products * _norms(sensitivity_rows) * _norms(c)
    if claim.is_determinant.any():
        alpha = weights @ claim.is_determinant
        sensitivity_rows = np.concatenate(
            [sensitivity_rows, np.sqrt(alpha)[:, None, None] * t], axis=1
        )
    points, places = entries.distinct_points
    rows = np.vstack([claim.problem.regressors[points], claim.fixed_root])
    products = (sensitivity_rows.reshape(-1, size) @ rows.T).reshape(count, -1, len(rows))
    squares = np.einsum("nrp,nrp->np", products, products)
    fixed = squares[:, len(points) :].sum(axis=1)
    scores = (squares[:, : len(points)] - prices @ claim.costs[:, points])[entries.node, places]

    # √U is the length of the vector of all a design's products, so their errors move it this far.
    reach = of_products * _norms(sensitivity_rows) * np.sqrt(claim.max_trace)
    least = _least_total(claim, t, weights, np.maximum(v, 0), of_sums)
    least = np.maximum(np.sqrt(least) - reach, 0) ** 2
    priced = prices @ (claim.problem.runs + np.abs(claim.budgets))
    least -= of_sums * (least + priced + fixed) + _UNDERFLOW
    least -= fixed + prices @ claim.budgets
    confirm(np.isfinite(scores).all() and (least < np.inf).all(), "a plane bounds nothing")
    return scores, least


def _least_total(claim: Claim, t: Floats, weights: Floats, v: Floats, error: Floats) -> Floats:
    """Compute the least U of a better design, by whichever of the three inequalities applies.

    `v` is a lower limit, and `error` is the relative rounding of a sum.
    """
    alpha = weights @ claim.is_determinant
    mass = alpha * claim.problem.parameters
    target = weights @ claim.targets + error * (weights @ np.abs(claim.targets))
    with np.errstate(all="ignore"):  # a branch that does not apply may divide by 0
        logs = 2 * np.log(np.abs(np.diagonal(t, axis1=1, axis2=2)))
        excess = alpha * (logs.sum(axis=1) - error * np.abs(logs).sum(axis=1)) - target
        of_traces = np.where(v == 0, 0.0, v**2 / target)
        of_determinants = mass * np.exp(np.minimum(excess / mass, 300))
        of_both = (2 * v + mass) * (1 - error) + excess
    least = np.where(alpha == 0, of_traces, np.where(v == 0, of_determinants, of_both))
    return np.asarray(np.maximum(least, 0))
