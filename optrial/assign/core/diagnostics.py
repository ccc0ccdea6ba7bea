"""How an assignment's precision and balance compare with those of complete randomization."""

from dataclasses import dataclass

import numpy as np

from optrial.assign.core.problem import AssignmentProblem
from optrial.numerics.linalg import Arms, Bools, Floats, row_squares, whitener


@dataclass(frozen=True)
class Diagnostics:
    """An assignment's figures, beside those of complete randomization with the same counts."""

    random_efficiency: float
    """The mean D-efficiency of a random assignment relative to `value`; singular ones count 0."""
    predictive_variance: Floats
    random_predictive_variance: Floats
    """The same under the random assignment of median value; infinite if that is singular."""
    imbalance: Floats
    """Each column's difference in means, in standard deviations."""
    random_imbalance: Floats
    """Its root mean square under random assignment."""


def _members(problem: AssignmentProblem, arms: Arms) -> list[Bools]:
    return [arms[problem.group] == arm for arm in range(problem.arms)]


def predictive_variance(problem: AssignmentProblem, arms: Arms) -> Floats:
    """The variance of each unit's estimated treatment effect, for an error variance of 1. With
    several arms it is the mean over their comparisons with the first."""
    if problem.value(arms) == -np.inf:
        return np.full(len(problem.matrix), np.inf)
    matrix = problem.matrix
    first, *others = (row_squares(matrix @ whitener(matrix[on])) for on in _members(problem, arms))
    return np.asarray(first + np.mean(others, axis=0))


def _imbalance(problem: AssignmentProblem, arms: Arms) -> Floats:
    """Each column's mean in the arm where it is furthest from the control's, minus the
    control's."""
    means = np.array([on / max(on.sum(), 1) for on in _members(problem, arms)]) @ problem.matrix
    differences = means[1:] - means[0]
    return np.asarray(
        differences[np.abs(differences).argmax(axis=0), np.arange(problem.parameters)]
    )


def compare_with_random(
    problem: AssignmentProblem, arms: Arms, value: float, rng: np.random.Generator
) -> Diagnostics:
    """Compare an assignment, whose D-criterion is `value`, with 20 to 400 random ones."""
    total = int(arms[problem.free].sum())
    count = int(np.clip(2e6 / problem.groups, 20, 400))
    samples = [problem.random(rng, total) for _ in range(count)]
    values = np.array([problem.value(sample) for sample in samples])
    spread = problem.matrix.std(axis=0)
    spread[spread <= 1e-12 * np.abs(problem.matrix).max(axis=0)] = np.nan
    imbalances = np.array([_imbalance(problem, sample) for sample in samples])
    return Diagnostics(
        random_efficiency=float(np.mean([problem.efficiency(v, value) for v in values])),
        predictive_variance=predictive_variance(problem, arms),
        random_predictive_variance=predictive_variance(
            problem, samples[values.argsort()[count // 2]]
        ),
        imbalance=_imbalance(problem, arms) / spread,
        random_imbalance=np.sqrt((imbalances**2).mean(axis=0)) / spread,
    )
