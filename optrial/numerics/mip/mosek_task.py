"""Solving a program with MOSEK."""

from typing import Any

import mosek
import numpy as np

from optrial.numerics.linalg import Floats
from optrial.numerics.mip.program import MipResult, Program
from optrial.numerics.solvers import mosek_failure
from optrial.runtime.monitor import Monitor


def _kinds(low: Floats, high: Floats) -> list[Any]:
    keys = mosek.boundkey
    table = {(False, False): keys.fr, (True, False): keys.lo, (False, True): keys.up}
    return [
        table.get((bool(np.isfinite(a)), bool(np.isfinite(b))), keys.fx if a == b else keys.ra)
        for a, b in zip(low, high, strict=True)
    ]


def load_task(task: Any, program: Program) -> None:
    """Copy the program into an empty task. This needs no licence."""
    matrix, low, high = program.linear_rows()
    entries = matrix.tocoo()
    size = len(program.low)
    task.appendvars(size)
    task.appendcons(len(low))
    task.putcslice(0, size, program.cost)
    task.putvarboundslice(0, size, _kinds(program.low, program.high), program.low, program.high)
    task.putconboundslice(0, len(low), _kinds(low, high), low, high)
    task.putaijlist(entries.row.tolist(), entries.col.tolist(), entries.data)
    whole = np.flatnonzero(program.integer).tolist()
    task.putvartypelist(whole, [mosek.variabletype.type_int] * len(whole))
    if count := len(program.cones):
        # MOSEK's rotated cone is 2 x₁ x₂ ≥ x₃².
        members = program.cones[:, [1, 2, 0]].ravel().tolist()
        task.appendafes(3 * count)
        task.putafefentrylist(list(range(3 * count)), members, [0.5, 1.0, 1.0] * count)
        task.appendaccsseq([task.appendrquadraticconedomain(3)] * count, 3 * count, 0, None)
    task.putobjsense(mosek.objsense.minimize)


def solve_with_mosek(
    program: Program, monitor: Monitor, hint: Floats | None, tolerance: float
) -> MipResult:
    """Solve a program until the monitor expires. Any MOSEK error becomes an `OptrialError`."""
    try:
        with mosek.Task() as task:
            load_task(task, program)
            task.putdouparam(
                mosek.dparam.mio_max_time, float(np.clip(monitor.remaining, 0.01, 1e7))
            )
            task.putdouparam(mosek.dparam.mio_tol_rel_gap, 1e-8)
            # SCIP and HiGHS each have one tolerance for both rows and whole numbers.
            task.putdouparam(mosek.dparam.mio_tol_feas, tolerance)
            task.putdouparam(mosek.dparam.mio_tol_abs_relax_int, tolerance)
            task.set_Progress(lambda _: int(monitor.stop.is_set()))
            if hint is not None:
                task.putxx(mosek.soltype.itg, np.nan_to_num(hint))
                # It then keeps the hint's whole numbers, and works out the other variables.
                task.putintparam(mosek.iparam.mio_construct_sol, mosek.onoffkey.on)
            task.optimize()
            return _result(task)
    except mosek.Error as error:
        raise mosek_failure(error) from None


def _result(task: Any) -> MipResult:
    kind = mosek.soltype.itg
    bounded = task.getintinf(mosek.iinfitem.mio_obj_bound_defined) > 0
    bound = task.getdouinf(mosek.dinfitem.mio_obj_bound) if bounded else -np.inf
    if not task.solutiondef(kind):  # it was stopped early, and asking for a status would fail
        return MipResult(solution=None, bound=bound, finished=False)
    if task.getprosta(kind) == mosek.prosta.prim_infeas:
        return MipResult(solution=None, bound=np.inf, finished=True)
    status = task.getsolsta(kind)
    found = status in (mosek.solsta.integer_optimal, mosek.solsta.prim_feas)
    solution = np.array(task.getxx(kind)) if found else None
    return MipResult(
        solution=solution, bound=bound, finished=status == mosek.solsta.integer_optimal
    )
