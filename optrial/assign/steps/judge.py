"""Rechecking an assignment, and only then putting it in the user's terms."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial.assign.check.recheck import recheck_arms, recheck_partition
from optrial.assign.core.arms.certificate import Tangent
from optrial.assign.core.arms.problem import AnyProblem, ArmsProblem
from optrial.assign.core.diagnostics import compare_with_chance
from optrial.assign.core.results import Partition, Randomized, Relaxations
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


class Judged(NamedTuple):
    result: dict[str, Any]
    treated: Bools
    """One value for each of the table's units; False for the control, and for those left out."""
    assignment: pd.DataFrame
    units: pd.DataFrame
    balance: pd.DataFrame | None


def judge(
    monitor: Monitor,
    units: pd.DataFrame,
    problem: AnyProblem,
    labels: UnitLabels,
    bounds: Relaxations | Tangent,
    best: Partition,
    draws: Randomized | None,
    seed: int,
    earlier: pd.DataFrame | None = None,
) -> Judged:
    """`earlier` has the ledger's rows, under `keep_earlier`."""
    if isinstance(problem, ArmsProblem):
        assert isinstance(bounds, Tangent)
        checks = recheck_arms(problem, best, bounds, draws)
    else:
        assert isinstance(bounds, Relaxations)
        checks = recheck_partition(problem, best, bounds, draws)
    found = best if draws is None else draws.realised(problem, best)
    if found.value == -np.inf:
        monitor.warn(
            "In the picked draw an arm cannot estimate `model`, perhaps because it lacks a rare"
            " category. The average effect can still be estimated."
        )
    reference = found.value if found.value > -np.inf else best.value
    chance = compare_with_chance(problem, found.treated, reference, stream(seed, "chance"))
    treated = np.zeros(len(units), dtype=bool)
    treated[labels.present] = found.treated[problem.group]
    wave = None
    probability = None
    if draws is not None:  # of treatment, or with named arms of the arm that the unit got
        shown = found.treated if labels.arms else np.ones(problem.groups, dtype=int)
        probability = draws.chances()[shown, np.arange(problem.groups)][problem.group]
    if earlier is not None:
        wave, probability = earlier_columns(earlier, problem, labels, probability)
    return Judged(
        assignment_result(problem, labels, best, draws, chance) | {"checks": checks},
        treated,
        assignment_table(units, problem, labels, found.treated, probability, wave, monitor.warn),
        unit_table(problem, labels, found.treated, chance),
        balance_table(labels, chance),
    )
