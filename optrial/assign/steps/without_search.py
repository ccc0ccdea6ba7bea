"""A wave that is randomized without a search.

That is so in permuted blocks, and while an arm that was added or closed has too few units to
estimate the model, so that the D-criterion cannot tell assignments apart.
"""

from typing import Any

import numpy as np
import pandas as pd

from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.randomizers.catalogue import Request, randomize
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.steps.describe import arm_sizes, arms_table, assignment_table
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.verify import VerifiedAssignment
from optrial.assign.steps.waves import earlier_columns
from optrial.errors import confirm
from optrial.numerics.linalg import log_det_gram
from optrial.runtime.monitor import Monitor, stream


def no_assignment_is_estimable(problem: AssignmentProblem) -> bool:
    """Whether some named arm cannot estimate the model, whatever the arrivals are given."""
    if problem.ratios is None:
        return False
    arm = problem.fixed[problem.group]
    most = problem.free_limits[1][-1]
    short = 0
    for number in range(problem.arms):
        rows = problem.matrix[arm == number]
        if log_det_gram(rows) > -np.inf:
            continue
        lacking = problem.parameters - (np.linalg.matrix_rank(rows) if len(rows) else 0)
        reach = problem.matrix[(arm == number) | (arm == FREE)]
        if lacking > most[number] or log_det_gram(reach) == -np.inf:
            return True
        short += lacking
    return short > len(problem.free)


def verify_without_search(
    monitor: Monitor,
    units: pd.DataFrame,
    problem: AssignmentProblem,
    labels: UnitLabels,
    draws: RandomizedDesign | None,
    allocated: pd.DataFrame | None,
    earlier: pd.DataFrame,
    seed: int,
) -> VerifiedAssignment:
    """Recheck and describe such a wave.

    `allocated` has the arms from permuted blocks. Without it or `draws`, the new units are
    completely randomized here.
    """
    assert problem.ratios is not None
    shares = problem.ratios / problem.ratios.sum()
    probability = None
    if allocated is not None:
        arms = problem.fixed.astype(np.int8)
        arms[allocated["group"]] = allocated["arm"]
        drawn = shares[arms] if labels.arms else np.full(len(arms), shares[1])
        preassigned = 1.0 if labels.arms else problem.fixed
        probability = np.where(problem.fixed == FREE, drawn, preassigned)[problem.group]
    elif draws is not None:
        arms = draws.table[draws.picked]
        confirm(all(map(problem.allows, draws.table)), "a draw breaks a count")
        probability = draws.probabilities()[arms, np.arange(problem.groups)][problem.group]
    else:
        rng = stream(seed, " ".join(["deal", *labels.ids]))
        design = randomize(problem, Request(wave=True), rng, monitor)
        arms = design.table[design.picked]
    kept = problem.fixed != FREE
    confirm((arms == problem.fixed)[kept].all() and arms.min() >= 0, "the assignment moves a unit")
    confirm(shares[arms[~kept]].all(), "a unit was put in a closed arm")
    wave, probability = earlier_columns(earlier, problem, labels, probability)
    result: dict[str, Any] = {
        **dict.fromkeys(["value", "bound", "gap", "efficiency", "random_efficiency"]),
        "status": "feasible",
        "bound_source": None,
        "bounds": {},
        "method": "permuted blocks" if labels.strata is not None else "randomization",
        "stopped": "nothing to optimize",
        **arm_sizes(problem, labels, arms),
        "checks": ["earlier arms", "closed arms"],
    }
    treated = np.zeros(len(units), dtype=bool)
    treated[labels.present] = arms[problem.group] > 0
    table = assignment_table(units, problem, labels, arms, probability, wave, monitor.warn)
    return VerifiedAssignment(
        result=result,
        treated=treated,
        assignment=table,
        units=arms_table(problem, labels, arms),
        balance=None,
    )
