"""Allocating a wave's arrivals in permuted blocks, which go on from the waves before it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.randomizers.catalogue import Request, randomize
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.describe import present_ids
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.waves import Wave, periods
from optrial.runtime.monitor import Monitor
from optrial.spec.base import as_list
from optrial.tables.table import fold


def allocate_in_blocks(
    monitor: Monitor,
    spec: AssignSpec,
    problem: AssignmentProblem,
    labels: UnitLabels,
    earlier: Sequence[Wave],
    branch: int,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Allocate the free groups, and return them with the scheme of the blocks.

    The table has a row for each group, in order: its first unit's `id`, its `stratum` and the
    number of its `arm`. Any change to the scheme begins new blocks.
    """
    assert spec.block_sizes and labels.strata is not None and problem.ratios is not None
    scheme = {
        "ratios": problem.ratios.tolist(),
        "sizes": sorted(spec.block_sizes),
        "strata": [fold(name) for name in as_list(spec.strata)],
    }
    upcoming = Wave(ids=[], given=[], arms=labels.arms, scheme=scheme, branch=branch)
    *before, _ = periods([*earlier, upcoming])[-1]
    so_far: dict[str, list[int]] = {}
    for wave in before:
        for stratum, arm in zip(wave.strata or (), wave.arm_numbers, strict=True):
            so_far.setdefault(fold(stratum), []).append(arm)
    waiting = sorted(np.unique(problem.free_strata), key=labels.strata.__getitem__)
    earlier_arms = {k: so_far.get(fold(labels.strata[k]), []) for k in waiting}
    request = Request(block_sizes=spec.block_sizes, wave=True, earlier_arms=earlier_arms)
    design = randomize(problem, request, rng, monitor)
    leaders = np.unique(problem.group, return_index=True)[1][problem.free]
    table = pd.DataFrame(
        {
            "id": pd.array(present_ids(labels), "str").take(leaders),
            "group": problem.free,
            "stratum": pd.array(labels.strata, "str").take(problem.free_strata),
            "arm": design.table[design.picked, problem.free].astype(np.int64),
        }
    )
    return table, scheme
