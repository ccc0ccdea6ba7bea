"""A node's plane: a linear inequality that the counts of every better design meet.

Take any triangular T, weights a ≥ 0 on the terms, and prices μ ≥ 0 on the constraints. Let S = T'T,
G = Σ a_k B_k'B_k over the traces, α = Σ a_k over the determinants, and t = Σ a_k · target_k.
A better design has ⟨Σ, G⟩ + α log det Σ ≤ t. With v = ⟨S, G⟩, and U = Σ f'(SGS + αS)f over
all its runs:

    traces only          ⟨Σ, G⟩ ≥ v² / U                              (Cauchy and Schwarz)
    determinants only    log det Σ ≥ log det S − m log(U / αm)        (the mean of SM's eigenvalues)
    both                 ⟨Σ, G⟩ + α log det Σ ≥ 2v + α (log det S + m) − U        (a tangent)

Each gives a least U. Subtracting μ times the constraints keeps that true.
"""

import numpy as np

from optrial import limits
from optrial.design.check.replay.claim import Claim, square_root
from optrial.design.check.replay.nodes import Entries
from optrial.errors import confirm
from optrial.numerics.linalg import Floats

_UNDERFLOW = 1e-280


def _main_rows(c: Floats) -> Floats:
    """The rows of a QR decomposition with pivoting, less those of squared length below 1e-13 of the
    first's. Leaving rows out only lowers G, and keeps a huge S from magnifying next to nothing."""
    rows, least = [], 1e-13 * (c**2).sum(axis=1).max(axis=1)[:, None, None]
    for _ in range(c.shape[2]):
        pivot = np.take_along_axis(c, (c**2).sum(axis=1, keepdims=True).argmax(2)[..., None], 2)
        square = pivot.mT @ pivot
        pivot = pivot * (square > least) / np.sqrt(square + 1e-300)
        rows.append(pivot.mT @ c)
        c = c - pivot * rows[-1]
    return np.hstack(rows)


def plane_inequality(claim: Claim, planes: Floats, entries: Entries) -> tuple[Floats, Floats]:
    """Each entry's score, and for each node the least total score of a better design's runs."""
    size, count = claim.problem.parameters, len(planes)
    lower, weights, prices = np.split(
        planes, np.cumsum([size * (size + 1) // 2, len(claim.targets)]), axis=1
    )
    confirm(np.isfinite(planes).all(), "a plane of the proof is not finite")
    confirm((weights >= 0).all() and (prices >= 0).all(), "a weight in the proof is negative")
    t = np.zeros((count, size, size))
    t[:, *np.tril_indices(size)] = lower
    alpha, target = weights @ claim.is_determinant, weights @ claim.targets
    with np.errstate(divide="ignore"):
        log_det = 2 * np.log(np.abs(np.diagonal(t, axis1=1, axis2=2))).sum(axis=1)

    # Rows y with Σ (y'f)² = f'(SGS + αS)f, so that no sum has negative terms.
    c = np.sqrt(weights[:, claim.term_of_row, None]) * claim.blocks
    c = _main_rows(square_root(c)) if len(claim.blocks) > size else c  # G ≥ c'c
    probes = c @ t.mT @ t
    v = (probes * c).sum(axis=(1, 2))
    if claim.is_determinant.any():
        probes = np.concatenate([probes, np.sqrt(alpha)[:, None, None] * t], axis=1)
    points, places = entries.distinct_points
    rows = np.vstack([claim.problem.regressors[points], claim.prior])
    products = (probes.reshape(-1, size) @ rows.T).reshape(count, -1, len(rows))
    squares = np.einsum("nrp,nrp->np", products, products)
    fixed = squares[:, len(points) :].sum(axis=1)
    scores = (squares[:, : len(points)] - prices @ claim.costs[:, points])[entries.node, places]

    # A sum loses ε for each term, and a product y'f up to εm‖y‖‖f‖. `error` is their total.
    terms = len(claim.targets) + np.bincount(entries.node, minlength=count) + 4
    error = limits.ROUNDING * (terms + size * np.sqrt((lower**2).sum(axis=1) * claim.max_trace))
    v, mass = v * (1 - error), alpha * size
    logs = alpha * log_det - target
    logs -= error * (
        alpha * np.abs(log_det) + weights @ np.abs(claim.targets * claim.is_determinant)
    )
    with np.errstate(all="ignore"):
        of_determinants = mass * np.exp(np.minimum(logs / mass, 300))
        least = np.where(
            alpha == 0, v**2 / target, np.where(v == 0, of_determinants, 2 * v + mass + logs)
        )
    priced = prices @ (claim.problem.runs + np.abs(claim.budgets))
    least -= error * (np.abs(least) + priced + v + mass) + _UNDERFLOW
    least -= fixed + prices @ claim.budgets
    confirm(np.isfinite(scores).all() and (least < np.inf).all(), "a plane bounds nothing")
    return scores, least
