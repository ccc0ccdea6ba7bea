"""How an assignment compares with leaving it to chance."""

from dataclasses import dataclass

import numpy as np

from optrial.assign.core.arms.problem import AnyProblem, ArmsProblem
from optrial.numerics.linalg import Arms, Bools, Floats, row_squares, whitener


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


def _members(problem: AnyProblem, arms: Arms) -> list[Bools]:
    own = arms[problem.group]
    return [own == arm for arm in range(problem.arms if isinstance(problem, ArmsProblem) else 2)]


def predictive_variance(problem: AnyProblem, arms: Arms) -> Floats:
    """The variance of each unit's estimated treatment effect, for an error variance of 1. With
    several arms it is the mean over their comparisons with the first."""
    if problem.value(arms) == -np.inf:
        return np.full(len(problem.matrix), np.inf)
    matrix = problem.matrix
    first, *others = (row_squares(matrix @ whitener(matrix[on])) for on in _members(problem, arms))
    return np.asarray(first + np.mean(others, axis=0))


def _imbalance(problem: AnyProblem, arms: Arms) -> Floats:
    """For the arm that is furthest from the first."""
    means = np.array([on / max(on.sum(), 1) for on in _members(problem, arms)]) @ problem.matrix
    differences = means[1:] - means[0]
    return np.asarray(
        differences[np.abs(differences).argmax(axis=0), np.arange(problem.parameters)]
    )


def compare_with_chance(
    problem: AnyProblem, treated: Arms, value: float, rng: np.random.Generator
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
