"""Solving a program with SCIP through OR-Tools."""

import ctypes
import threading
from contextlib import suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import ortools
from ortools.math_opt import model_pb2
from ortools.math_opt.python import mathopt
from ortools.util.python.solve_interrupter import SolveInterrupter

from optrial.errors import OptrialError
from optrial.numerics.linalg import Floats
from optrial.numerics.mip.program import MipResult, Program, Separator
from optrial.runtime.monitor import Monitor


@cache
def _hush_scip() -> None:
    """OR-Tools 9.15 makes SCIP print two harmless ERROR lines whenever a solve can be
    interrupted. Real failures still arrive as exceptions."""
    for library in Path(ortools.__file__).parent.glob(".libs/libscip.so*"):
        with suppress(OSError, AttributeError):
            ctypes.CDLL(str(library)).SCIPmessageSetErrorPrinting(None, None)


def _proto(program: Program) -> Any:
    proto = model_pb2.ModelProto(name="optrial")
    proto.variables.ids.extend(range(len(program.low)))
    proto.variables.lower_bounds.extend(program.low.tolist())
    proto.variables.upper_bounds.extend(program.high.tolist())
    proto.variables.integers.extend(program.integer.tolist())
    used = np.flatnonzero(program.cost)
    proto.objective.linear_coefficients.ids.extend(used.tolist())
    proto.objective.linear_coefficients.values.extend(program.cost[used].tolist())
    matrix, low, high = program.linear_rows()
    proto.linear_constraints.ids.extend(range(len(low)))
    proto.linear_constraints.lower_bounds.extend(low.tolist())
    proto.linear_constraints.upper_bounds.extend(high.tolist())
    entries = matrix.tocoo()
    proto.linear_constraint_matrix.row_ids.extend(entries.row.tolist())
    proto.linear_constraint_matrix.column_ids.extend(entries.col.tolist())
    proto.linear_constraint_matrix.coefficients.extend(entries.data.tolist())
    for number, (root, left, right) in enumerate(program.cones.tolist()):
        cone = proto.quadratic_constraints[number]
        cone.lower_bound = -np.inf
        cone.upper_bound = 0.0
        for row, column, value in sorted([(root, root, 1.0), (*sorted((left, right)), -1.0)]):
            cone.quadratic_terms.row_ids.append(row)
            cone.quadratic_terms.column_ids.append(column)
            cone.quadratic_terms.coefficients.append(value)
    return proto


def solve_with_scip(
    program: Program,
    monitor: Monitor,
    hint: Floats | None,
    tolerance: float,
    separator: Separator | None = None,
) -> MipResult:
    """Solve a program until the monitor expires. A `separator` adds lazy constraints."""
    _hush_scip()
    model = mathopt.Model.from_model_proto(_proto(program))
    variables = [model.get_variable(number) for number in range(len(program.low))]
    settings = mathopt.SolveParameters(
        time_limit=timedelta(seconds=float(np.clip(monitor.remaining, 0.01, 1e7))),
        relative_gap_tolerance=0.0,
        absolute_gap_tolerance=0.0,
    )
    settings.gscip.real_params["numerics/feastol"] = tolerance
    extras: dict[str, Any] = {}
    if hint is not None:
        known = {variables[k]: hint[k] for k in np.flatnonzero(np.isfinite(hint))}
        hints = [mathopt.SolutionHint(variable_values=known)]
        extras["model_params"] = mathopt.ModelSolveParameters(solution_hints=hints)
    if separator:
        extras["cb"] = lambda data: _lazy_cuts(data, variables, separator)
        extras["callback_reg"] = mathopt.CallbackRegistration(
            events={mathopt.Event.MIP_SOLUTION}, add_lazy_constraints=True
        )
    kind = mathopt.SolverType.GSCIP
    interrupter = SolveInterrupter()
    done = threading.Event()

    def relay_stop() -> None:
        while not done.wait(0.1):
            if monitor.expired:  # SCIP's own clock starts only once it has loaded the program
                interrupter.interrupt()

    threading.Thread(target=relay_stop, daemon=True).start()
    try:
        result = mathopt.solve(model, kind, params=settings, interrupter=interrupter, **extras)
    except (RuntimeError, ValueError, AttributeError) as error:  # the last from its own wrapper
        cause = error.__context__ or error
        raise OptrialError(f"SCIP failed ({cause}). Use the default method.") from error
    finally:
        done.set()
    reason = result.termination.reason
    if reason == mathopt.TerminationReason.INFEASIBLE:
        return MipResult(solution=None, bound=np.inf, finished=True)
    found = result.has_primal_feasible_solution()
    solution = np.array(result.variable_values(variables)) if found else None
    bound = result.termination.objective_bounds.dual_bound
    return MipResult(
        solution=solution, bound=bound, finished=reason == mathopt.TerminationReason.OPTIMAL
    )


def _lazy_cuts(data: Any, variables: list[Any], separator: Separator) -> Any:
    answer = mathopt.CallbackResult()
    for cut in separator(np.array([data.solution[variable] for variable in variables])):
        pairs = zip(cut.variables.tolist(), cut.coefficients.tolist(), strict=True)
        terms = {variables[number]: value for number, value in pairs}
        answer.generated_constraints.append(
            mathopt.GeneratedConstraint(terms=terms, upper_bound=cut.most, is_lazy=True)
        )
    return answer
