"""The continuous relaxation, in which each group may be split between the two arms.

It is relaxation (7) of Wang, Xie and Ryzhov (2026), "D-optimal partitioning", solved by the method
of Frank and Wolfe (1956), "An algorithm for quadratic programming". It needs no n × n matrix.
"""

import numpy as np

from optrial.assign.core.grouped import FREE
from optrial.assign.core.two_arms.bounds.mixture import best_mixture
from optrial.assign.core.two_arms.certificates import arms, log_det, tangent
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor


def even_shares(problem: TwoArmProblem) -> Floats:
    """Shares that meet the counts, equal within strata and as near one half as they can be."""
    low, high, least, most = problem.free_range
    sizes = problem.free_sizes
    counts = np.clip(sizes / 2, low, high)
    if counts.sum() > most:
        counts = low + (counts - low) * (most - low.sum()) / (counts - low).sum()
    elif counts.sum() < least:
        counts = high - (high - counts) * (high.sum() - least) / (high - counts).sum()
    spread = (counts / np.maximum(sizes, 1))[problem.stratum]
    return np.where(problem.fixed == FREE, spread, problem.fixed)


def relax_shares(problem: TwoArmProblem, monitor: Monitor, steps: int = 300) -> Floats:
    """The shares that prove the lowest bound, by fully corrective Frank–Wolfe steps."""
    best = even_shares(problem)
    corners = best[None]
    atoms = arms(problem, best)[None]
    weights = np.ones(1)
    lowest = np.inf
    if log_det(atoms[0]) == -np.inf:
        return best
    for _ in range(steps):
        shares = weights @ corners
        constant, slopes = tangent(problem, shares)
        corner = problem.top_scoring(slopes).astype(float)
        if (bound := constant + slopes @ corner) < lowest:
            best = shares
            lowest = bound
        if lowest - constant - slopes @ shares < 1e-6 * problem.parameters or monitor.expired:
            break
        used = weights > 0
        if used.sum() * problem.groups > 2e7:  # merge the corners before they fill memory
            corners = shares[None]
            atoms = arms(problem, shares)[None]
            weights = np.ones(1)
            used = weights > 0
        corners = np.vstack([corners[used], corner])
        atoms = np.concatenate([atoms[used], arms(problem, corner)[None]])
        weights = best_mixture(atoms, np.append(weights[used], 0.0), steps=2)
    return best
