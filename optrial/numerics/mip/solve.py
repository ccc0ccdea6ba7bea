"""Handing a program to the chosen solver."""

from functools import partial

import numpy as np

from optrial.errors import InputError
from optrial.numerics.linalg import Floats
from optrial.numerics.mip.program import MipResult, Program, Separator
from optrial.runtime.monitor import Monitor
from optrial.runtime.subprocesses import run_in_subprocess

_MOST_IN_PROCESS = 20_000
"""With more coefficients than this a solver may ignore a stop for seconds, so it gets a process."""


def solve_program(
    program: Program,
    solver: str,
    monitor: Monitor,
    hint: Floats | None = None,
    separator: Separator | None = None,
    tolerance: float = 1e-8,
) -> MipResult:
    """Solve until the monitor expires. Entries of `hint` that are NaN are left to the solver."""
    if solver == "highs" and (separator or len(program.cones)):
        raise InputError("HiGHS has no cones or lazy constraints. Use `solver: scip`.")
    work = partial(_solve, program, solver, hint, separator, tolerance)
    if separator or program.size <= _MOST_IN_PROCESS:
        return work(monitor)
    if not monitor.affords(program.size / 2e6):  # it could not even be loaded in time
        monitor.expire()
        return MipResult(solution=None, bound=-np.inf, finished=False)
    return run_in_subprocess(work, monitor) or MipResult(
        solution=None, bound=-np.inf, finished=False
    )


def _solve(
    program: Program,
    solver: str,
    hint: Floats | None,
    separator: Separator | None,
    tolerance: float,
    monitor: Monitor,
) -> MipResult:
    if solver == "mosek":
        from optrial.numerics.mip.mosek_task import solve_with_mosek

        return solve_with_mosek(program, monitor, hint, tolerance)
    if solver == "highs":
        from optrial.numerics.mip.highs import solve_with_highs

        return solve_with_highs(program, monitor, hint, tolerance)
    with monitor.paused():
        from optrial.numerics.mip.scip import solve_with_scip

    return solve_with_scip(program, monitor, hint, tolerance, separator)
