"""Allocating a wave's arrivals in permuted blocks, which go on from the waves before it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from optrial.assign.core.arms.problem import ArmsProblem
from optrial.assign.core.permuted_blocks import PermutedBlocks
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.describe import present_ids
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.waves import Wave, periods
from optrial.errors import confirm
from optrial.spec.base import as_list
from optrial.tables.table import fold


def allocate(
    spec: AssignSpec,
    problem: ArmsProblem,
    labels: UnitLabels,
    earlier: Sequence[Wave],
    branch: int,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """For each free group, in the table's order: its first unit's `id`, its `stratum` and the
    number of its `arm`. And the scheme, any change to which begins new blocks."""
    assert spec.block_sizes and labels.strata is not None
    scheme = {
        "ratios": problem.ratios.tolist(),
        "sizes": sorted(spec.block_sizes),
        "strata": [fold(name) for name in as_list(spec.strata)],
    }
    blocks = PermutedBlocks(problem.ratios, spec.block_sizes)
    *before, _ = periods([*earlier, Wave([], [], labels.arms, scheme=scheme, branch=branch)])[-1]
    so_far: dict[str, list[int]] = {}
    for wave in before:
        for stratum, arm in zip(wave.strata or (), wave.arm_numbers, strict=True):
            so_far.setdefault(fold(stratum), []).append(arm)
    leaders = np.unique(problem.group, return_index=True)[1][problem.free]
    table = pd.DataFrame(
        {
            "id": pd.array(present_ids(labels), "str").take(leaders),
            "group": problem.free,
            "stratum": pd.array(labels.strata, "str").take(problem.stratum[problem.free]),
            "arm": 0,
        }
    )
    for stratum, rows in table.groupby("stratum").groups.items():
        known = so_far.get(fold(stratum), [])
        arms = blocks.continued(known, len(rows), rng)
        confirm(blocks.allows([*known, *arms]), "the allocations are not in permuted blocks")
        table.loc[rows, "arm"] = arms
    return table, scheme
