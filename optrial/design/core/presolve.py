"""Presolving the linear constraints on counts, so that extreme costs do not set their tolerance.

Both steps are standard in integer programming (Savelsbergh 1994, Preprocessing and probing
techniques for mixed integer programming problems, ORSA Journal on Computing 6).
"""

import numpy as np

from optrial.numerics.linalg import Bools, Floats

_CLEARLY = 1e-6


def barred_by(costs: Floats, most: float, scale: float, usable: Bools, runs: int) -> Bools:
    """Find the candidates at which one run breaks `costs @ counts ≤ most`, wherever the
    others go."""
    cheapest = costs[usable].min()
    margin = _CLEARLY * (scale + abs(most) + abs(cheapest) * runs)
    return np.asarray(costs > most - cheapest * (runs - 1) + margin)


def moderated(costs: Floats, most: float, usable: Bools, runs: int) -> Floats:
    """Tighten the coefficients: return less extreme costs that admit the same designs.

    A candidate that cannot be used gets the least cost of the others. One that meets the constraint
    wherever the other runs go is raised to the most at which it still does.
    """
    dearest = costs[usable].max()
    enough = min(most - dearest * (runs - 1), dearest)
    raised = np.maximum(costs, enough)
    return np.asarray(np.where(usable, raised, raised[usable].min()))
