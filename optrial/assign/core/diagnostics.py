"""How an assignment compares with leaving it to chance."""

from dataclasses import dataclass

import numpy as np

from optrial.assign.core.problem import PartitionProblem
from optrial.numerics.linalg import Bools, Floats, row_squares, whitener


@dataclass(frozen=True)
class Comparison:
    """Against complete randomization with the same counts."""

    random_efficiency: float
    """The mean D-efficiency of a random assignment relative to `value`; singular ones count 0."""
    predictive_variance: Floats
    random_predictive_variance: Floats
    """The same under the random assignment of median value; infinite if that is singular."""
    imbalance: Floats
    """Each column's difference in means, in standard deviations."""
    random_imbalance: Floats
    """Its root mean square under random assignment."""


def predictive_variance(problem: PartitionProblem, treated: Bools) -> Floats:
    """The variance of each unit's estimated treatment effect, for an error variance of 1."""
    if problem.value(treated) == -np.inf:
        return np.full(len(problem.matrix), np.inf)
    matrix, on = problem.matrix, treated[problem.group]
    first, second = (row_squares(matrix @ whitener(matrix[arm])) for arm in (on, ~on))
    return first + second


def _imbalance(problem: PartitionProblem, treated: Bools) -> Floats:
    on = treated[problem.group]
    contrast = on / max(on.sum(), 1) - ~on / max((~on).sum(), 1)
    return contrast @ problem.matrix


def compare_with_chance(
    problem: PartitionProblem, treated: Bools, value: float, rng: np.random.Generator
) -> Comparison:
    total = int(treated[problem.free].sum())
    count = int(np.clip(2e6 / problem.groups, 20, 400))
    samples = [problem.random(rng, total) for _ in range(count)]
    values = np.array([problem.value(sample) for sample in samples])
    spread = problem.matrix.std(axis=0)
    spread[spread <= 1e-12 * np.abs(problem.matrix).max(axis=0)] = np.nan
    chance = np.array([_imbalance(problem, sample) for sample in samples])
    return Comparison(
        random_efficiency=float(np.mean([problem.efficiency(v, value) for v in values])),
        predictive_variance=predictive_variance(problem, treated),
        random_predictive_variance=predictive_variance(
            problem, samples[values.argsort()[count // 2]]
        ),
        imbalance=_imbalance(problem, treated) / spread,
        random_imbalance=np.sqrt((chance**2).mean(axis=0)) / spread,
    )
