"""What the draws buy for the average effect."""

from typing import Any

import numpy as np

from optrial.assign.core.problem import PartitionProblem
from optrial.assign.core.results import Randomized
from optrial.assign.spec import AssignSpec
from optrial.numerics.forecast import Prospect, cautions, effective_draws
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_LEVEL, _STRIP = 0.95, 100


def appraise(
    monitor: Monitor, spec: AssignSpec, problem: PartitionProblem, draws: Randomized
) -> dict[str, Any]:
    """Among the units that chance puts in either arm."""
    chances = draws.table.mean(axis=0)[problem.group]
    units = np.flatnonzero((chances > 0) & (chances < 1))
    if not len(units):
        return {}
    group, chances = problem.group[units], chances[units]

    def variance_at(outcomes: Floats) -> float:
        centred = (outcomes - outcomes.mean(axis=0)) / (chances * (1 - chances))[:, None]
        total = sum(
            np.sum(((draws.table[start : start + _STRIP][:, group] - chances) @ centred) ** 2)
            for start in range(0, len(draws.table), _STRIP)
        )
        return float(total) / len(draws.table) / len(units) ** 2

    df = len(np.unique(group)) - problem.parameters - 1
    strata, share = problem.stratum[group], np.array([chances.mean(), 1 - chances.mean()])
    prospect, guesses = (
        Prospect(variance_at, problem.matrix[units], group, strata, share, df),
        spec.planning,
    )
    distinct = effective_draws(draws.table, np.ones(len(draws.table)))
    return {
        "forecast": prospect.rows(guesses.explained, guesses.intraclass, _LEVEL, guesses.power),
        "cautions": cautions(distinct, np.array([chances, 1 - chances]), group, _LEVEL),
    }
