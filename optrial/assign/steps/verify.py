"""Rechecks an assignment, and only then turns it into the user's result and tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial.assign.check.recheck import recheck_assignment
from optrial.assign.core.diagnostics import compare_with_random
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import Allocation, Bounds, RandomizedDesign
from optrial.assign.core.two_arms.problem import ready_to_randomize
from optrial.assign.steps.describe import (
    assignment_result,
    assignment_table,
    balance_table,
    unit_table,
)
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.waves import earlier_columns
from optrial.numerics.linalg import Bools
from optrial.runtime.monitor import Monitor, stream


class VerifiedAssignment(NamedTuple):
    """A rechecked assignment: its part of result.json, and its tables."""

    result: dict[str, Any]
    treated: Bools
    """One value for each of the table's units; False for the control, and for those left out."""
    assignment: pd.DataFrame
    units: pd.DataFrame
    balance: pd.DataFrame | None


def verify(
    monitor: Monitor,
    units: pd.DataFrame,
    problem: AssignmentProblem,
    labels: UnitLabels,
    bounds: Bounds,
    best: Allocation,
    draws: RandomizedDesign | None,
    seed: int,
    earlier: pd.DataFrame | None = None,
) -> VerifiedAssignment:
    """Recheck `best`, its bounds and any draws, and describe the assignment that is delivered.

    With draws that is the picked one. `earlier` has the ledger's rows, under `keep_earlier`.
    """
    problem = ready_to_randomize(problem)
    checks = recheck_assignment(problem, best, bounds, draws)
    found = best if draws is None else draws.picked_allocation(problem, best)
    if found.value == -np.inf:
        monitor.warn(
            "In the picked draw an arm cannot estimate `model`, perhaps because it lacks a rare"
            " category. The average effect can still be estimated."
        )
    reference = found.value if found.value > -np.inf else best.value
    diagnostics = compare_with_random(problem, found.arms, reference, stream(seed, "chance"))
    treated = np.zeros(len(units), dtype=bool)
    treated[labels.present] = found.arms[problem.group]
    wave = None
    probability = None
    if draws is not None:  # of treatment, or with named arms of the arm that the unit got
        shown = found.arms if labels.arms else np.ones(problem.groups, dtype=int)
        probability = draws.probabilities()[shown, np.arange(problem.groups)][problem.group]
    if earlier is not None:
        wave, probability = earlier_columns(earlier, problem, labels, probability)
    return VerifiedAssignment(
        result=assignment_result(problem, labels, best, draws, diagnostics) | {"checks": checks},
        treated=treated,
        assignment=assignment_table(
            units, problem, labels, found.arms, probability, wave, monitor.warn
        ),
        units=unit_table(problem, labels, found.arms, diagnostics),
        balance=balance_table(labels, diagnostics),
    )
