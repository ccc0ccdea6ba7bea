"""Draws for the new arrivals of a rolling trial, whatever arms the earlier units got.

Making up for an earlier wave's imbalance would push the new units' probabilities towards 0 and 1,
and the weights that correct for that would undo it. So earlier units count half in each arm.
"""

from dataclasses import replace

import numpy as np

from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import PartitionProblem
from optrial.assign.core.results import Randomized
from optrial.assign.core.search.draws import randomize
from optrial.numerics.linalg import log_det_gram, triangle
from optrial.runtime.monitor import Monitor


def neutral(problem: PartitionProblem) -> PartitionProblem:
    """The free groups, then rows with half of the others' information, fixed once in each arm."""
    free = problem.free
    arriving = (problem.fixed == FREE)[problem.group]
    halves = triangle(problem.matrix[~arriving]) / np.sqrt(2)
    count = len(halves)
    (low, high, least, most) = problem.open_range
    settled = problem.tally(problem.fixed == 1)
    return PartitionProblem(
        np.vstack([problem.matrix[arriving], halves, halves]),
        np.append(np.searchsorted(free, problem.group[arriving]), len(free) + np.arange(2 * count)),
        np.append(problem.stratum[free], np.full(2 * count, len(low))),
        np.append(low, count),
        np.append(high, count),
        least + count,
        most + count,
        np.append(np.full(len(free), FREE), np.repeat([1, 0], count)),
        None if problem.quota is None else np.append(problem.quota - settled, count),
    )


def randomize_wave(
    problem: PartitionProblem,
    count: int,
    min_probability: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Randomized:
    if len(problem.free) == problem.groups:
        return randomize(problem, count, min_probability, rng, monitor, wave=True)
    drawn = randomize(neutral(problem), count, min_probability, rng, monitor, wave=True)
    table = np.tile(problem.fixed == 1, (len(drawn.table), 1))
    table[:, problem.free] = drawn.table[:, : len(problem.free)]
    arms = [problem.matrix[(problem.fixed == arm)[problem.group]] for arm in (0, 1)]
    # If an arm cannot yet estimate the model, the new units may have to complete it.
    lacking = any(log_det_gram(arm) == -np.inf for arm in arms)
    if lacking and any(problem.value(draw) == -np.inf for draw in np.unique(table, axis=0)):
        return randomize(problem, count, min_probability, rng, monitor)
    return replace(drawn, table=table)
