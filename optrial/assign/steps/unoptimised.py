"""A wave that is randomized without a search: in permuted blocks, or while an arm that was added or
closed has too few units to estimate the model, so that no assignment has a value."""

from typing import Any

import numpy as np
import pandas as pd

from optrial.assign.core.arms.problem import AnyProblem, ArmsProblem
from optrial.assign.core.grouped import FREE
from optrial.assign.core.results import Randomized
from optrial.assign.steps.describe import assignment_table, present_ids
from optrial.assign.steps.judge import Judged
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.waves import earlier_columns
from optrial.errors import confirm
from optrial.numerics.linalg import log_det_gram
from optrial.runtime.monitor import Monitor, stream


def has_no_value(problem: AnyProblem) -> bool:
    """Whether some named arm cannot estimate the model, whatever the arrivals are given."""
    if not isinstance(problem, ArmsProblem):
        return False
    arm = problem.fixed[problem.group]
    most = problem.limits[1][-1]
    short = 0
    for number in range(problem.arms):
        own = problem.matrix[arm == number]
        if log_det_gram(own) > -np.inf:
            continue
        lacking = problem.parameters - (np.linalg.matrix_rank(own) if len(own) else 0)
        reach = problem.matrix[(arm == number) | (arm == FREE)]
        if lacking > most[number] or log_det_gram(reach) == -np.inf:
            return True
        short += lacking
    return short > len(problem.free)


def judge_unoptimised(
    monitor: Monitor,
    units: pd.DataFrame,
    problem: ArmsProblem,
    labels: UnitLabels,
    draws: Randomized | None,
    allocated: pd.DataFrame | None,
    earlier: pd.DataFrame,
    seed: int,
) -> Judged:
    """`allocated` has the arms from permuted blocks. Without it or `draws`, the arrivals are dealt
    to the arms at random."""
    shares = problem.ratios / problem.ratios.sum()
    probability = None
    if allocated is not None:
        arms = problem.fixed.astype(np.int8)
        arms[allocated["group"]] = allocated["arm"]
        own = shares[arms] if labels.arms else np.full(len(arms), shares[1])
        settled = 1.0 if labels.arms else problem.fixed
        probability = np.where(problem.fixed == FREE, own, settled)[problem.group]
    elif draws is not None:
        arms = draws.table[draws.picked]
        confirm(all(map(problem.allows, draws.table)), "a draw breaks a count")
        probability = draws.chances()[arms, np.arange(problem.groups)][problem.group]
    else:
        rng = stream(seed, " ".join(["deal", *labels.ids]))
        arms = problem.random(rng) if len(problem.free) else problem.fixed.astype(np.int8)
    kept = problem.fixed != FREE
    confirm((arms == problem.fixed)[kept].all() and arms.min() >= 0, "the assignment moves a unit")
    confirm(shares[arms[~kept]].all(), "a unit was put in a closed arm")
    wave, probability = earlier_columns(earlier, problem, labels, probability)
    own_arms = arms[problem.group]
    result: dict[str, Any] = {
        **dict.fromkeys(["value", "bound", "gap", "efficiency", "random_efficiency"]),
        "status": "feasible",
        "bound_source": None,
        "bounds": {},
        "method": "permuted blocks" if labels.strata is not None else "randomization",
        "stopped": "nothing to optimize",
        "units": len(own_arms),
        "treated": int(np.count_nonzero(own_arms)),
        "settled": not len(problem.free),
        "checks": ["earlier arms", "closed arms"],
    }
    listed = pd.DataFrame({"id": present_ids(labels), "treated": (own_arms > 0).astype(np.int8)})
    if labels.arms:
        sizes = np.bincount(own_arms, minlength=len(labels.arms)).tolist()
        result["arms"] = dict(zip(labels.arms, sizes, strict=True))
        listed["arm"] = pd.array(labels.arms, "str").take(own_arms)
    treated = np.zeros(len(units), dtype=bool)
    treated[labels.present] = own_arms > 0
    table = assignment_table(units, problem, labels, arms, probability, wave, monitor.warn)
    return Judged(result, treated, table, listed, None)
