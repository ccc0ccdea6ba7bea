"""Relaxation (7): each group may be split between the arms. It needs no n × n matrix."""

import numpy as np

from optrial import limits
from optrial.assign.mixture import best_mixture, log_det
from optrial.assign.problem import FREE, PartitionProblem
from optrial.linalg import Floats
from optrial.monitor import Monitor


def arms(problem: PartitionProblem, shares: Floats) -> Floats:
    treated = problem.information(shares)
    return np.array([treated, np.eye(problem.parameters) - treated])


def tangent(problem: PartitionProblem, shares: Floats, ridge: float = 0.0) -> tuple[float, Floats]:
    """A constant and slopes with value(z) ≤ constant + slopes @ z for every assignment z.

    For any S, log det M ≤ ⟨S, M⟩ − log det S − d; here S is each arm's inverse at `shares`.
    """
    size = problem.parameters
    both = arms(problem, shares) + ridge * np.eye(size)
    inverses = np.linalg.inv(both)
    slopes = np.einsum("ij,ij->i", problem.basis @ (inverses[0] - inverses[1]), problem.basis)
    constant = log_det(both) - 2 * size + np.trace(inverses[1]) + problem.offset
    # The trace and the slopes cancel, so their rounding can outweigh what is left.
    constant += 8 * limits.ROUNDING * (size + np.sqrt(len(slopes))) * np.einsum("aii->", inverses)
    return float(constant), problem.membership @ slopes


def certify_shares(problem: PartitionProblem, shares: Floats) -> float:
    """The upper bound that these shares prove, whether or not they are optimal."""
    if log_det(arms(problem, shares)) == -np.inf:
        return problem.ceiling
    constant, slopes = tangent(problem, shares)
    return min(constant + float(slopes @ problem.top_scoring(slopes)), problem.ceiling)


def even_shares(problem: PartitionProblem) -> Floats:
    """Shares that meet the counts, equal within strata and as near one half as they can be."""
    low, high, least, most = problem.open_range
    sizes = problem.tally(problem.fixed == FREE)
    counts = np.clip(sizes / 2, low, high)
    if counts.sum() > most:
        counts = low + (counts - low) * (most - low.sum()) / (counts - low).sum()
    elif counts.sum() < least:
        counts = high - (high - counts) * (high.sum() - least) / (high - counts).sum()
    spread = (counts / np.maximum(sizes, 1))[problem.stratum]
    return np.where(problem.fixed == FREE, spread, problem.fixed)


def relax_shares(problem: PartitionProblem, monitor: Monitor, steps: int = 300) -> Floats:
    """Fully corrective Frank–Wolfe. Returns the shares that prove the lowest bound."""
    best = even_shares(problem)
    corners, atoms, weights = best[None], arms(problem, best)[None], np.ones(1)
    lowest = np.inf
    if log_det(atoms[0]) == -np.inf:
        return best
    for _ in range(steps):
        shares = weights @ corners
        constant, slopes = tangent(problem, shares)
        corner = problem.top_scoring(slopes).astype(float)
        if (bound := constant + slopes @ corner) < lowest:
            best, lowest = shares, bound
        if lowest - constant - slopes @ shares < 1e-6 * problem.parameters or monitor.expired:
            break
        used = weights > 0
        if used.sum() * problem.groups > 2e7:  # merge the corners before they fill memory
            corners, atoms, weights = shares[None], arms(problem, shares)[None], np.ones(1)
            used = weights > 0
        corners = np.vstack([corners[used], corner])
        atoms = np.concatenate([atoms[used], arms(problem, corner)[None]])
        weights = best_mixture(atoms, np.append(weights[used], 0.0), steps=2)
    return best
