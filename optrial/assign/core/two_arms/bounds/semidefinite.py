"""The semidefinite relaxation for two arms, with branching to tighten it.

The relaxation is Proposition 4.3 of Wang, Xie and Ryzhov (2026), "D-optimal partitioning". It is
solved in the factored form Y = VV' of Burer and Monteiro (2003), "A nonlinear programming algorithm
for solving semidefinite programs via low-rank factorization".
"""

import heapq

import numpy as np
import scipy.optimize

from optrial.assign.core.grouped import FREE
from optrial.assign.core.results import Leaf
from optrial.assign.core.two_arms.bounds.two_log_det import even_shares
from optrial.assign.core.two_arms.certificates import (
    certify_leaf,
    mixed_information,
    symmetric_root,
)
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.quadratic import abandoned, count_rules, sign_map
from optrial.numerics.linalg import Floats, Ints, row_squares
from optrial.runtime.monitor import Monitor

_TOLERANCE = 2e-4
_TURNS = 20
_FRUGAL_CUBES = 10**10


def _relax(whole: TwoArmProblem, fixed: Ints, rows: Floats, monitor: Monitor) -> tuple[float, Leaf]:
    """L-BFGS on the rows of V, with an augmented Lagrangian for the counts."""
    problem = whole.with_fixed(fixed)
    size = whole.parameters
    rules, caps = count_rules(problem) if problem.satisfiable else (np.zeros((0, 0)), np.zeros(0))
    leaf = Leaf(fixed, rows, np.zeros(len(caps)))
    if not problem.satisfiable or not len(problem.free):
        return certify_leaf(whole, leaf), leaf
    grams = sign_map(problem) @ whole.grams
    anchor = np.eye(1, rows.shape[1])
    share = np.clip(even_shares(problem)[problem.free].mean(), 0.005, 0.995)
    stiffness = 8 * size / (4 * share * (1 - share)) ** 2 / len(rules.T) / abs(rules).sum(axis=1)
    # A row's length sets its step size, so it grows with the row's curvature.
    lengths = (np.sqrt(row_squares(grams[:-1]))[:, None] + 1e-6) ** 0.25

    def loss(flat: Floats, prices: Floats) -> tuple[float, Floats]:
        raw = flat.reshape(len(lengths), -1)
        norms = np.sqrt(row_squares(raw))[:, None]
        units = raw / norms
        stack, mixed = mixed_information(grams, np.vstack([units, anchor]), size)
        spectrum, axes = np.linalg.eigh(mixed)
        spectrum = np.maximum(spectrum, 0) + 1e-9
        slope = 2 * grams[:-1] @ (stack @ ((axes / spectrum) @ axes.T)).reshape(-1, size * size).T
        pressure = np.maximum(prices + stiffness * (rules @ units[:, 0] - caps), 0)
        slope[:, 0] += pressure @ rules
        slope -= units * np.einsum("ij,ij->i", slope, units)[:, None]
        value = -np.log(spectrum).sum() + ((pressure**2 - prices**2) / (2 * stiffness)).sum()
        return float(value), (slope / norms).ravel()

    best = leaf
    lowest = np.inf
    prices = leaf.prices
    # Each certificate costs an eigenvalue of a matrix with a row for each unit.
    certificates = max(_FRUGAL_CUBES // len(rows) ** 3, 1) if monitor.outlook.is_frugal else _TURNS
    loss_before = np.inf
    for turn in range(_TURNS):
        found = scipy.optimize.minimize(
            loss,
            (rows[problem.free] * lengths).ravel(),
            args=(prices,),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": 20 + 10 * turn, "maxcor": 6, "ftol": 1e-14, "gtol": 1e-10},
            callback=monitor.stop_if_expired,
        )
        if abandoned(problem, monitor):
            break
        raw = found.x.reshape(len(lengths), -1)
        rows = rows.copy()
        rows[problem.free] = raw / np.sqrt(row_squares(raw))[:, None]
        prices = np.maximum(prices + stiffness * (rules @ rows[problem.free, 0] - caps), 0)
        leaf = Leaf(fixed, rows, prices)
        has_settled = abs(loss_before - found.fun) < _TOLERANCE * size / 100
        loss_before = found.fun
        if certificates < _TURNS - turn and not has_settled and not monitor.expired:
            continue
        certificates -= 1
        if (bound := certify_leaf(whole, leaf)) < lowest:
            best = leaf
            lowest = bound
        if abs(lowest - (whole.ceiling - found.fun)) < _TOLERANCE * size or monitor.expired:
            break
        if not certificates:
            monitor.spare_work()
            break
    return lowest, best


def semidefinite_bound(
    problem: TwoArmProblem, branches: int, rng: np.random.Generator, monitor: Monitor
) -> tuple[float, float, list[Leaf]]:
    """The relaxation's bound, the bound after branching, and the leaves that prove the latter."""
    rank = int(min(30, np.sqrt(2 * problem.groups) + 2))
    lean = 2 * even_shares(problem) - 1
    rows = rng.normal(size=(problem.groups, rank))
    rows[:, 0] = 0
    rows *= np.sqrt((1.001 - lean**2) / row_squares(rows))[:, None]
    rows[:, 0] = lean
    root, leaf = _relax(problem, symmetric_root(problem), rows, monitor)
    first = leaf
    heap = [(-root, 0, leaf)]
    weights = row_squares(problem.grams)
    for split in range(branches):
        bound, _, parent = heap[0]
        doubt = np.where(parent.fixed == FREE, weights * (1.001 - parent.vectors[:, 0] ** 2), -1)
        if monitor.expired or doubt.max() < 0:
            break
        heapq.heappop(heap)
        for arm in (0, 1):
            fixed = parent.fixed.copy()
            fixed[doubt.argmax()] = arm
            nudged = parent.vectors + 0.02 * rng.normal(size=rows.shape)
            found, leaf = _relax(problem, fixed, nudged, monitor)
            heapq.heappush(heap, (-found, 2 * split + arm + 1, leaf))
        if -heap[0][0] > -bound + 0.1:  # out of time half way: the parent's evidence is better
            heap = [entry for entry in heap if entry[1] <= 2 * split] + [(bound, 0, parent)]
            break
        monitor.report(-np.inf, min(root, -heap[0][0]))
    if -heap[0][0] >= root:
        return root, root, [first]
    return root, -min(entry[0] for entry in heap), [entry[2] for entry in heap]
