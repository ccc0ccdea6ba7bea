"""The two forms in which older stores and ledgers hold an assignment problem."""

from dataclasses import dataclass

import numpy as np

from optrial.assign.core.grouped import GroupedUnits
from optrial.assign.core.problem import AssignmentProblem, with_totals
from optrial.numerics.linalg import Floats, Ints
from optrial.stored_names import stored_as


@stored_as("PartitionProblem")
@dataclass(frozen=True)
class StoredTreatedLimits(GroupedUnits):
    """Two arms, with limits on the number treated in each stratum and in all."""

    low: Ints
    high: Ints
    least: int
    most: int
    fixed: Ints
    quota: Floats | None = None


@stored_as("ArmsProblem")
@dataclass(frozen=True)
class StoredRatios(GroupedUnits):
    """Arms in whole ratios, with the free groups' `counts` if their rounding was decided."""

    ratios: Ints
    fixed: Ints
    counts: Ints | None = None


def as_problem(stored: AssignmentProblem | StoredTreatedLimits | StoredRatios) -> AssignmentProblem:
    """The problem that a stored object of any of these classes states."""
    if isinstance(stored, AssignmentProblem):
        return stored
    if isinstance(stored, StoredTreatedLimits):
        low = np.append(stored.low, stored.least)
        high = np.append(stored.high, stored.most)
        return AssignmentProblem.with_treated_limits(stored, stored.fixed, low, high, stored.quota)
    problem = AssignmentProblem.in_ratios(stored, stored.fixed, stored.ratios)
    if stored.counts is None:
        return problem
    return problem.with_counts(problem.counts(problem.fixed) + with_totals(stored.counts))
