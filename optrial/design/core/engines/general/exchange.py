"""Point exchange for Bayesian and multiresponse designs, in NumPy.

It is the modified Fedorov exchange (Cook and Nachtsheim 1980, Technometrics 22) on the prior mean
of the criterion. A run adds one row for each response, so the updates are Woodbury's.
"""

import numpy as np

from optrial.design.core.points import rows_at, value_at
from optrial.design.core.prior import outer_products
from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_RIDGE = 1e-7


def _losses_with_each(problem: DesignProblem, information: Floats, rows: Floats) -> Floats:
    """Compute the loss with one run added at each point.

    `rows` is nodes × points × responses × m.
    """
    prior = problem.prior
    criterion = problem.criterion
    nodes, count, responses, size = rows.shape
    covariance = np.linalg.inv(information + _RIDGE * np.eye(size))
    moved = (rows.reshape(nodes, -1, size) @ covariance).reshape(rows.shape)
    growth = np.eye(responses) + np.einsum("snrm,snqm->snrq", moved, rows)
    if criterion.logarithmic:
        gains = (
            np.log(np.abs(growth[..., 0, 0])) if responses == 1 else np.linalg.slogdet(growth)[1]
        )
        return np.asarray(prior.weights @ (np.linalg.slogdet(covariance)[1][:, None] - gains))
    targets = prior.white_targets
    projected = (moved.reshape(nodes, -1, size) @ targets.mT).reshape(nodes, count, responses, -1)
    drops = (
        projected * (projected / growth if responses == 1 else np.linalg.solve(growth, projected))
    ).sum(axis=2)
    variances = ((targets @ covariance) * targets).sum(axis=2)[:, None] - drops
    terms = np.add.reduceat(variances, criterion.starts[:-1], axis=2).max(axis=2)
    return np.asarray(size * np.log(np.maximum(prior.weights @ terms, 1e-300)))


def exchanged(
    problem: DesignProblem,
    pool: Floats,
    upper: Ints,
    chosen: Ints,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Floats:
    """Start from the pool's `chosen` points, and replace one run at a time while that helps.

    The constraints first carry a light penalty, so that the search can pass through designs that
    break them, and then a prohibitive one.
    """
    prior = problem.prior
    white = rows_at(problem, pool) @ prior.whiteners
    costs = problem.space.costs_at(pool)
    most, allowed = problem.budgets
    rows = np.ascontiguousarray(white.transpose(1, 0, 2, 3))
    chosen = chosen.copy()
    scales = np.ptp(costs, axis=0) + 1e-300
    for price in [np.exp(rng.uniform(-4, 2))] * bool(len(most)) + [1e6]:
        for _ in range(30):
            information = prior.fixed_information + outer_products(white[chosen]).sum(axis=0)
            exchanges = 0
            stuck = -1
            for run in np.argsort(chosen, kind="stable"):
                if (point := chosen[run]) == stuck:
                    continue
                others = np.delete(chosen, run)
                information = information - outer_products(white[point])
                losses = _losses_with_each(problem, information, rows)
                monitor.outlook.spent += 1e-4 + 4e-9 * rows.size
                excess = np.maximum(costs[others].sum(axis=0) + costs - most - allowed / 2, 0)
                losses += price * np.minimum(excess / scales, 1e6).sum(axis=1)
                losses[np.bincount(others, minlength=len(pool)) >= upper] = np.inf
                if losses.min() < losses[point] - 1e-7:
                    chosen[run] = losses.argmin()
                    exchanges += 1
                stuck = point if chosen[run] == point else -1
                information = information + outer_products(white[chosen[run]])
                if monitor.expired and value_at(problem, pool[chosen]) < np.inf:
                    return pool[chosen]
            if not exchanges:
                break
    return pool[chosen]
