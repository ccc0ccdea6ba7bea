"""Objectives that projections can minimise: Frobenius, large linear ones, and Schatten norms.

The gradient steps have the length of Barzilai and Borwein (1988), "Two-point step size gradient
methods", IMA Journal of Numerical Analysis 8, 141–148.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.dense.projection import Projection, Projector
from optrial.variance.core.bounds.objective import Objective, SlackSolution, lower_bound
from optrial.variance.core.bounds.validity import clear_pairs


def _project(
    centre: Floats, pairs: Ints, wanted: Floats, start: Floats, accuracy: float, monitor: Monitor
) -> Projection:
    enough = accuracy * np.abs(wanted).sum()
    projector = Projector(centre, pairs, wanted)
    return projector.solve(start, partial(_fits, enough), monitor)


def _misfit(point: Projection) -> float:
    return float(np.abs(point.residual).sum())


def _fits(enough: float, point: Projection) -> bool:
    return _misfit(point) <= enough


def _follow_barrier(
    projector: Projector, point: Projection, value: float, monitor: Monitor
) -> Projection:
    """Solves the projection along a path of shrinking log-determinant barriers.

    Newton's method is slow when the slack has many tiny eigenvalues, as under clusters with
    unit-level covariates, because it meets them one at a time. A barrier lets it see them all. On
    the path, the gap is the barrier's weight times the size; `value` is about the optimum.
    """
    total = np.abs(projector.wanted).sum()
    start = point.multipliers
    shares = np.geomspace(1e-2, 3e-6, 9)
    for share, following in itertools.zip_longest(shares, shares[1:]):
        smooth = replace(projector, barrier=share * value / len(projector.centre))
        enough = 0.3 * share * total
        point = smooth.solve(start, partial(_fits, enough), monitor, 25, 1e-5)
        if monitor.expired or following is None:
            break
        start = smooth.along_path(point, following / share, monitor)
        if monitor.expired:
            break
    return point


def minimise_frobenius(
    objective: Objective, covariance: Floats, pairs: Ints, monitor: Monitor
) -> SlackSolution:
    """Minimises a linear term plus ‖A + S‖², which takes one projection onto the valid slacks."""
    scale = 2 * objective.frobenius
    wanted = -covariance[*pairs]
    centre = -covariance - objective.linear_part() / scale
    # Start with Y along the wanted entries, large enough to give the slack some rank.
    sums = np.bincount(pairs.ravel(), np.tile(np.abs(wanted), 2), len(centre)) + 1e-300
    floor = (objective.ridge + objective.trace) / scale
    start = wanted * (1 + floor / np.sqrt(sums[pairs[0]]) / np.sqrt(sums[pairs[1]]))
    projector = Projector(centre, pairs, wanted)
    total = np.abs(wanted).sum()

    def done(point: Projection) -> bool:
        if (
            monitor.seconds > 1 and not monitor.expired
        ):  # a valid bound's value costs a matrix product
            kept = np.vdot(covariance, covariance) - point.clipped @ point.clipped
            floor = objective.trace * np.trace(covariance) + objective.frobenius * kept
            value = objective.value(covariance, clear_pairs(covariance + point.matrix, pairs))
            monitor.report(value, float(floor + 2 * scale * point.multipliers @ wanted))
        return _fits(1e-7 * total, point)  # below that, Newton's steps meet rounding

    point = projector.solve(start, done, monitor, steps=12)
    if not done(point) and _misfit(point) <= 1e-6 * total:
        point = projector.solve(point.multipliers, done, monitor, steps=4, damping=1e-6)
    if _misfit(point) > 1e-6 * total and not monitor.expired:
        value = objective.value(covariance, covariance + point.matrix) / scale
        smoothed = _follow_barrier(projector, point, value, monitor)
        point = min(point, smoothed, key=_misfit) if monitor.expired else smoothed
    return SlackSolution(point.matrix, scale * point.multipliers)


def minimise_by_steps(
    objective: Objective, covariance: Floats, pairs: Ints, monitor: Monitor
) -> SlackSolution:
    """Projected gradient steps of Barzilai and Borwein's length. On a linear objective the
    length grows without end, which makes this the proximal point method."""
    wanted = -covariance[*pairs]
    linear = objective.linear_part()

    def gradient(slack: Floats) -> tuple[Floats, tuple[Floats, ...]]:
        slopes = []
        for norm in objective.norms:
            spectrum, axes = np.linalg.eigh(covariance + slack)
            shares = np.maximum(spectrum, 0) / spectrum[-1]
            shares = (shares / np.linalg.norm(shares, norm.p)) ** (norm.p - 1)
            slopes.append(norm.weight * (axes * shares) @ axes.T)
        return linear + 2 * objective.frobenius * (covariance + slack) + sum(slopes), tuple(slopes)

    slack = _project(-covariance, pairs, wanted, wanted, 1e-9, monitor).matrix
    if monitor.expired:
        return replace(SlackSolution.nothing(objective, len(slack), pairs), slack=slack)
    slope, slopes = gradient(slack)
    length = float(np.trace(slack) / np.median(np.linalg.eigvalsh(slope)).clip(1e-300) / len(slack))
    length = min(length, 1e3 * float(np.linalg.norm(slack) / np.linalg.norm(slope)))
    multipliers = np.zeros(len(wanted))
    values = [objective.value(covariance, covariance + slack)]
    for _ in range(1000):
        point = _project(slack - length * slope, pairs, wanted, length * multipliers, 1e-9, monitor)
        if monitor.expired:
            break
        move = point.matrix - slack
        value = objective.value(covariance, covariance + slack + move)
        if value > max(values[-8:]) * (1 + 1e-8):
            length /= 4
            continue
        slack = slack + move
        multipliers = point.multipliers / length
        before = slope
        slope, slopes = gradient(slack)
        values.append(value)
        floor = lower_bound(objective, covariance, pairs, multipliers, slopes, value)
        monitor.report(value, floor)
        if value - floor <= 2e-6 * value:
            break
        bend = np.vdot(move, slope - before)
        length = min(3 * length, float(np.vdot(move, move) / bend) if bend > 0 else np.inf)
    return SlackSolution(slack, multipliers, slopes)
