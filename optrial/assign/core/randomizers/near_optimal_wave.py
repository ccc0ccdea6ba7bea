"""Draws for the new arrivals of a rolling trial, whatever arms the earlier units got.

Making up for an earlier wave's imbalance would push the new units' probabilities towards 0 and 1,
and the weights that correct for that would undo it. So earlier units count half in each arm.
"""

from dataclasses import replace

import numpy as np

from optrial.assign.core.grouped import FREE, GroupedUnits
from optrial.assign.core.randomizers.near_optimal import near_optimal_draws
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.numerics.linalg import log_det_gram, triangle
from optrial.runtime.monitor import Monitor


def with_earlier_units_halved(problem: TwoArmProblem) -> TwoArmProblem:
    """A problem of the free groups alone, in which each arm has half of the earlier units'
    information, as extra rows that are preassigned to it."""
    free = problem.free
    arriving = (problem.fixed == FREE)[problem.group]
    halves = triangle(problem.matrix[~arriving]) / np.sqrt(2)
    count = len(halves)
    low, high, least, most = problem.free_range
    units = GroupedUnits(
        matrix=np.vstack([problem.matrix[arriving], halves, halves]),
        group=np.append(
            np.searchsorted(free, problem.group[arriving]), len(free) + np.arange(2 * count)
        ),
        stratum=np.append(problem.stratum[free], np.full(2 * count, len(low))),
    )
    return TwoArmProblem.with_treated_limits(
        units,
        fixed=np.append(np.full(len(free), FREE), np.repeat([1, 0], count)),
        low=np.append(low, [count, least + count]),
        high=np.append(high, [count, most + count]),
        expected=None if problem.free_quota is None else np.append(problem.free_quota, count),
    )


def near_optimal_wave(
    problem: TwoArmProblem,
    count: int,
    min_probability: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> RandomizedDesign:
    """Near-optimal draws for the free groups, which do not depend on the earlier units' arms unless
    an arm needs the new units in order to estimate the model."""
    if len(problem.free) == problem.groups:
        return near_optimal_draws(problem, count, min_probability, rng, monitor, wave=True)
    drawn = near_optimal_draws(
        with_earlier_units_halved(problem), count, min_probability, rng, monitor, wave=True
    )
    table = np.tile(problem.fixed == 1, (len(drawn.table), 1))
    table[:, problem.free] = drawn.table[:, : len(problem.free)]
    arms = [problem.matrix[(problem.fixed == arm)[problem.group]] for arm in (0, 1)]
    # If an arm cannot yet estimate the model, the new units may have to complete it.
    lacking = any(log_det_gram(arm) == -np.inf for arm in arms)
    if lacking and any(problem.value(draw) == -np.inf for draw in np.unique(table, axis=0)):
        return near_optimal_draws(problem, count, min_probability, rng, monitor)
    return replace(drawn, table=table)
