"""Solving a program with HiGHS, directly, since through OR-Tools it cannot be interrupted."""

from typing import Any

import highspy
import numpy as np

from optrial.numerics.linalg import Floats
from optrial.numerics.mip.program import MipResult, Program
from optrial.runtime.monitor import Monitor


def _loaded(program: Program) -> Any:
    matrix, low, high = program.linear_rows()
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    columns = np.arange(len(program.low), dtype=np.int32)
    solver.silent()
    solver.addVars(len(columns), program.low, program.high)
    solver.changeColsCost(len(columns), columns, program.cost)
    solver.changeColsIntegrality(len(columns), columns, program.integer.astype(np.uint8))
    starts = matrix.indptr.astype(np.int32)
    indices = matrix.indices.astype(np.int32)
    solver.addRows(len(low), low, high, matrix.nnz, starts, indices, matrix.data)
    return solver


def solve_with_highs(
    program: Program, monitor: Monitor, hint: Floats | None, tolerance: float
) -> MipResult:
    """Solve a linear program with integers, starting from `hint`, until the monitor expires."""
    solver = _loaded(program)
    options = {
        "time_limit": float(np.clip(monitor.remaining, 0.01, 1e7)),
        "mip_rel_gap": 0.0,
        "mip_abs_gap": 0.0,
        "mip_feasibility_tolerance": tolerance,
    }
    for name, value in options.items():
        solver.setOptionValue(name, value)
    if hint is not None:
        known = np.flatnonzero(np.isfinite(hint)).astype(np.int32)
        solver.setSolution(len(known), known, hint[known])
    for event in (solver.cbMipInterrupt, solver.cbSimplexInterrupt, solver.cbIpmInterrupt):
        event.subscribe(lambda call: call.interrupt(monitor.stop.is_set()))
    solver.run()
    status = solver.getModelStatus()
    info = solver.getInfo()
    kinds = highspy.HighsModelStatus
    if status == kinds.kInfeasible:
        return MipResult(solution=None, bound=np.inf, finished=True)
    if status == kinds.kMemoryLimit:
        raise MemoryError
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    bounded = status in (kinds.kOptimal, kinds.kTimeLimit, kinds.kInterrupt) and info.valid
    return MipResult(
        solution=np.array(solver.getSolution().col_value) if found else None,
        bound=float(info.mip_dual_bound) if bounded else -np.inf,
        finished=status == kinds.kOptimal,
    )
