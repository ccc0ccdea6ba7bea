"""Optimising the settings of many runs at once, against walls and budgets.

SLSQP's work grows with the cube of the settings. Here the conditions enter an augmented Lagrangian
(Nocedal and Wright 2006, Numerical Optimization, chapter 17) that L-BFGS-B minimises, so that runs
slide along a curved wall together, at a cost in proportion to their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from optrial.numerics.linalg import Bools, Floats
from optrial.runtime.monitor import Monitor

_FIRST_PENALTY = 10.0
_ITERATIONS = (100, 250, 60, 30, 20, 20)
"""In each round. The first finds the prices, the second the design, and the rest meet the walls."""


class Evaluation(NamedTuple):
    """A loss and its conditions, which are to be at most 0, or 0 if they are equations."""

    loss: float
    conditions: Floats
    gradient: Callable[[Floats], Floats]
    """That of loss + prices @ conditions, given the prices."""


def minimised(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    is_equation: Bools,
    accuracy: float,
    monitor: Monitor,
) -> Floats:
    """Minimise over the unit box. The result may still break a condition slightly."""
    shares = start
    prices = np.zeros(len(is_equation))
    penalty = _FIRST_PENALTY
    broken = np.inf

    def moved_prices(conditions: Floats) -> Floats:
        moved = prices + penalty * conditions
        return np.where(is_equation, moved, np.maximum(moved, 0))

    def lagrangian(point: Floats) -> tuple[float, Floats]:
        found = evaluate(point)
        moved = moved_prices(found.conditions)
        value = found.loss + float(moved @ moved - prices @ prices) / (2 * penalty)
        return value, found.gradient(moved)

    for iterations in _ITERATIONS:
        shares = scipy.optimize.minimize(
            lagrangian,
            shares,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, 1),
            callback=monitor.stop_if_expired,
            options={"maxiter": iterations, "ftol": accuracy, "gtol": 0},
        ).x
        moved = moved_prices(evaluate(shares).conditions)
        before = broken
        broken = np.abs(moved - prices).max(initial=0) / penalty
        prices = moved
        if monitor.expired or broken < np.sqrt(accuracy) / 10:
            break
        if broken > before / 4:
            penalty *= 4
    return shares
