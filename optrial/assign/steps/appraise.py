"""What the draws buy for the average effect."""

from typing import Any

import numpy as np

from optrial.assign.core.arms.problem import AnyProblem
from optrial.assign.core.results import Randomized
from optrial.assign.spec import AssignSpec
from optrial.numerics.forecast import PowerForecast, cautions, effective_draws
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_LEVEL = 0.95
_STRIP = 100


def appraise(
    monitor: Monitor, spec: AssignSpec, problem: AnyProblem, draws: Randomized
) -> dict[str, Any]:
    """For the first arm against the smallest other, among the units that chance puts in either."""
    chances = draws.chances()[:, problem.group]
    arm = 1 + int(chances[1:].sum(axis=1).argmin())
    units = np.flatnonzero((chances[[0, arm]] > 0).all(axis=0))
    if not len(units):
        return {}
    group = problem.group[units]
    chances = chances[[arm, 0]][:, units]

    def variance_at(outcomes: Floats) -> float:
        centred = outcomes - outcomes.mean(axis=0)
        total = 0.0
        for start in range(0, len(draws.table), _STRIP):
            strip = draws.table[start : start + _STRIP][:, group]
            total += np.sum(
                (((strip == arm) / chances[0] - (strip == 0) / chances[1]) @ centred) ** 2
            )
        return float(total) / len(draws.table) / len(units) ** 2

    shares = chances.mean(axis=1)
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
        "cautions": cautions(distinct, chances, group, _LEVEL),
    }
