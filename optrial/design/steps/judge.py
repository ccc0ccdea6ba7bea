"""Rechecking a design, and only then putting it in the user's terms."""

from typing import Any, NamedTuple

import pandas as pd

from optrial.design.check.recheck import recheck_design
from optrial.design.core.results import Solution, Start
from optrial.design.steps.describe import design_result, design_table, point_counts
from optrial.design.steps.prepare import DesignSetup
from optrial.numerics.linalg import Ints
from optrial.runtime.monitor import Monitor


class Judged(NamedTuple):
    result: dict[str, Any]
    table: pd.DataFrame
    counts: Ints
    """The runs at each of the setup's points."""


def judge(monitor: Monitor, setup: DesignSetup, start: Start, solution: Solution) -> Judged:
    checks = recheck_design(setup.problem, solution, start.approximate)
    return Judged(
        design_result(setup, solution) | {"checks": checks},
        design_table(setup, solution.counts, monitor.warn),
        point_counts(setup, solution.counts),
    )
