"""Finds a low upper bound for several arms, by minimising a smoothed form of the certificate's.

The maxima are replaced by log-sum-exp (Nesterov 2005, "Smooth minimization of non-smooth
functions"), and the result is minimised by L-BFGS (Liu and Nocedal 1989, Mathematical Programming).
"""

import numpy as np
import scipy.optimize
import scipy.special

from optrial.assign.core.grouped import FREE
from optrial.assign.core.many_arms.certificate import certify_tangent, scores
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import TangentBound
from optrial.numerics.linalg import Floats, one_blas_thread
from optrial.runtime.monitor import Monitor

_SOFTNESS = (0.3, 0.05, 0.01, 0.001)
"""The temperatures of the log-sum-exp, in turn, as a share of a group's usual score."""


def tangent_bound(problem: AssignmentProblem, monitor: Monitor) -> TangentBound:
    """The lowest bound of `certify_tangent` that is found in the time, with its certificate."""
    monitor.logarithmic = True
    arms = problem.arms
    size = problem.parameters
    unit = arms * size / problem.groups
    shape = problem.free_limits[0].shape
    roots = np.tile(np.sqrt(arms) * np.eye(size), (arms, 1, 1))
    prices = np.zeros(shape)

    def certified(roots: Floats, prices: Floats) -> TangentBound:
        bounds = {"tangent": certify_tangent(problem, roots, prices)}
        return TangentBound(bounds=bounds, roots=roots, prices=prices)

    best = certified(roots, prices)
    # Each price moves the bound by its count, so it is scaled to match the roots.
    scale = unit / np.sqrt(unit * np.maximum(problem.free_limits[1], 1))
    point = np.append(roots, prices)

    def split(point: Floats) -> tuple[Floats, Floats]:
        return point[: roots.size].reshape(roots.shape), point[roots.size :].reshape(shape) * scale

    def smoothed(point: Floats, softness: float) -> tuple[float, Floats]:
        value, by_roots, by_prices = _smoothed(problem, *split(point), softness * unit)
        return value, np.append(by_roots, by_prices * scale)

    assert problem.expected_counts is not None
    even = (
        len(problem.free) == problem.groups and np.ptp(problem.expected_counts, axis=1).max() == 0
    )
    with one_blas_thread(problem.matrix.size < 1e6):
        for softness in () if even else _SOFTNESS:  # equal shares are the relaxation's optimum
            if monitor.expired:
                break
            settings = {"jac": True, "method": "L-BFGS-B", "callback": monitor.stop_if_expired}
            point = scipy.optimize.minimize(
                smoothed, point, (softness,), options={"maxiter": 100}, **settings
            ).x
            best = min(best, certified(*split(point)), key=lambda found: found.bounds["tangent"])
    monitor.report(-np.inf, best.bounds["tangent"])
    return best


def _smoothed(
    problem: AssignmentProblem, roots: Floats, prices: Floats, softness: float
) -> tuple[float, Floats, Floats]:
    """The smoothed bound, up to a constant, and its gradients in `roots` and in `prices`."""
    worth = scores(problem, roots)
    free = problem.free
    low, high = problem.free_limits
    net = (worth - prices[problem.stratum] - prices[-1])[free] / softness
    tops = scipy.special.logsumexp(net, axis=1)
    shares = np.where(
        problem.fixed[:, None] == FREE, 0.0, problem.fixed[:, None] == np.arange(problem.arms)
    )
    value = np.vdot(shares, worth) + softness * tops.sum() - 2 * np.linalg.slogdet(roots)[1].sum()
    value += np.sum(prices * low + (high - low) * softness * np.logaddexp(0, prices / softness))
    shares[free] = np.exp(net - tops[:, None])
    used = np.zeros(prices.shape)
    np.add.at(used, problem.stratum[free], shares[free])
    used[-1] = used.sum(axis=0)
    basis = problem.basis
    grams = np.array([(basis.T * weights) @ basis for weights in shares[problem.group].T])
    by_roots = 2 * (grams @ roots - np.linalg.pinv(roots).swapaxes(1, 2))
    return (
        float(value),
        by_roots,
        low + (high - low) * scipy.special.expit(prices / softness) - used,
    )
