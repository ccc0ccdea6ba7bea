"""Power analysis: how precisely the draws will estimate the average effect."""

from typing import Any

import numpy as np

from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.spec import AssignSpec
from optrial.numerics.forecast import PowerForecast, cautions, effective_draws
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_LEVEL = 0.95
_STRIP = 100


def power_analysis(
    monitor: Monitor, spec: AssignSpec, problem: AssignmentProblem, draws: RandomizedDesign
) -> dict[str, Any]:
    """The smallest detectable effects, and any reasons not to trust the interval.

    It compares the control with the smallest other arm, among the units that can be in either. The
    variance is that of the Horvitz–Thompson (1952) estimator over the draws, and the degrees of
    freedom are Welch's (1947).
    """
    probabilities = draws.probabilities()[:, problem.group]
    arm = 1 + int(probabilities[1:].sum(axis=1).argmin())
    units = np.flatnonzero((probabilities[[0, arm]] > 0).all(axis=0))
    if not len(units):
        return {}
    group = problem.group[units]
    probabilities = probabilities[[arm, 0]][:, units]

    def variance_at(outcomes: Floats) -> float:
        centred = outcomes - outcomes.mean(axis=0)
        total = 0.0
        for start in range(0, len(draws.table), _STRIP):
            strip = draws.table[start : start + _STRIP][:, group]
            total += np.sum(
                (((strip == arm) / probabilities[0] - (strip == 0) / probabilities[1]) @ centred)
                ** 2
            )
        return float(total) / len(draws.table) / len(units) ** 2

    shares = probabilities.mean(axis=1)
    guesses = spec.planning
    sizes = np.maximum(len(np.unique(group)) * shares, 1.5)
    df = np.sum(1 / sizes) ** 2 / np.sum(sizes**-2 / (sizes - 1))  # Welch's, less any slopes
    df *= 1 - (problem.parameters - 1) * (sizes.min() >= 2 * problem.parameters) / sizes.sum()
    prospect = PowerForecast(
        variance_at, problem.matrix[units], group, problem.stratum[group], shares, df
    )
    distinct = effective_draws(draws.table, np.ones(len(draws.table)))
    return {
        "forecast": prospect.rows(guesses.explained, guesses.intraclass, _LEVEL, guesses.power),
        "cautions": cautions(distinct, probabilities, group, _LEVEL),
    }
