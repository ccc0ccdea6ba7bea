"""The MOSEK paths, without a licence.

Only `optimize` needs one. In its place SCIP solves the problem that MOSEK's task holds, and puts
the answer into it. A task cannot be given a status or a bound, so the stand-in supplies those too.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from support import gaussian

import optrial
from optrial.errors import OptrialError
from optrial.numerics.mip.program import Program
from optrial.numerics.mip.solve import solve_program
from optrial.numerics.solvers import mosek_obstacle, solve_convex
from optrial.runtime.monitor import Monitor

mosek = pytest.importorskip("mosek")
INTEGER = mosek.soltype.itg


def knapsack():
    program = Program()
    picks = program.variables(3, 0, 1, integer=True)
    program.cost[picks] = [-3, -4, -5]
    program.require(picks, [2, 3, 4], high=6)
    return program, picks


def limits_of(keys, low, high):
    """MOSEK ignores a limit that its key does not name."""
    no_low = [key in (mosek.boundkey.fr, mosek.boundkey.up) for key in keys]
    no_high = [key in (mosek.boundkey.fr, mosek.boundkey.lo) for key in keys]
    return np.where(no_low, -np.inf, low), np.where(no_high, np.inf, high)


def program_in(task):
    """By MOSEK's own account of the task."""
    assert task.getobjsense() == mosek.objsense.minimize
    size = task.getnumvar()
    program = Program()
    program.variables(size, *limits_of(*task.getvarboundslice(0, size)))
    program.cost[:] = task.getc()
    program.integer[:] = [task.getvartype(k) == mosek.variabletype.type_int for k in range(size)]
    lows, highs = limits_of(*task.getconboundslice(0, task.getnumcon()))
    for row, (low, high) in enumerate(zip(lows, highs, strict=True)):
        _, columns, values = task.getarow(row)
        program.require(np.array(columns, dtype=int), np.array(values), low, high)
    for cone in range(task.getnumacc()):
        assert task.getdomaintype(task.getaccdomain(cone)) == mosek.domaintype.rquadratic_cone
        assert not any(task.getaccb(cone))
        sides = [task.getafefrow(row) for row in task.getaccafeidxlist(cone)]
        left, right, root = (columns[0] for _, columns, _ in sides)
        a, b, c = (values[0] for _, _, values in sides)
        assert 2 * a * b == c**2  # so that 2 (a left)(b right) ≥ (c root)² has no factor
        program.require_cones(root, left, right)
    return program


@pytest.fixture
def stand_in(monkeypatch):
    """Set `ending` to a solution's two statuses, or to None for no solution at all."""
    state = SimpleNamespace(ending="solved", bound=-np.inf, calls=[])

    def optimize(task):
        state.calls.append(
            {
                "hint": list(task.getxx(INTEGER)) if task.solutiondef(INTEGER) else None,
                "completed": task.getintparam(mosek.iparam.mio_construct_sol),
                "feasible": task.getdouparam(mosek.dparam.mio_tol_feas),
                "whole": task.getdouparam(mosek.dparam.mio_tol_abs_relax_int),
                "seconds": task.getdouparam(mosek.dparam.mio_max_time),
            }
        )
        tolerance = state.calls[-1]["feasible"]
        monitor = Monitor()
        monitor.restart(15)  # on cones, SCIP now and then cannot close the last digits of its gap
        verdict = solve_program(program_in(task), "scip", monitor, tolerance=tolerance)
        if state.ending is None:
            return
        state.statuses = state.ending
        if state.ending == "solved":
            state.bound = verdict.bound
            found = verdict.solution is not None
            state.statuses = (
                ("prim_feas", "integer_optimal") if found else ("prim_infeas", "unknown")
            )
        values = np.zeros(task.getnumvar()) if verdict.solution is None else verdict.solution
        task.putxx(INTEGER, values)

    def tell(getter, kinds, place):
        real = getattr(mosek.Task, getter)

        def status(task, which):
            real(task, which)  # which fails if the task has no solution
            return getattr(kinds, state.statuses[place])

        monkeypatch.setattr(mosek.Task, getter, status)

    tell("getprosta", mosek.prosta, 0)
    tell("getsolsta", mosek.solsta, 1)
    counts = {mosek.iinfitem.mio_obj_bound_defined: lambda: int(np.isfinite(state.bound))}
    figures = {mosek.dinfitem.mio_obj_bound: lambda: state.bound}
    monkeypatch.setattr(mosek.Task, "getintinf", lambda task, item: counts[item]())
    monkeypatch.setattr(mosek.Task, "getdouinf", lambda task, item: figures[item]())
    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    monkeypatch.setattr("optrial.numerics.solvers.mosek_obstacle", lambda: None)
    return state


@pytest.mark.parametrize(
    "method",
    [{"method": "milp"}, {"method": "milp", "formulation": "printed"}, {"method": "misocp"}],
)
def test_the_task_of_each_formulation_has_the_trees_optimum(stand_in, method):
    points = gaussian(7, 2).assign(cost=[1, 2, 3, 1, 2, 3, 4])
    settings = {"model": "0 + x1 + x2", "criterion": "A", "max_replicates": 2}
    settings["constraints"] = [{"sum": "cost", "max": 6}]
    found = optrial.optimal_design(points, 3, **settings, **method)
    assert found.method.endswith("(mosek)") and found.status == "optimal" and stand_in.calls
    assert found.value == pytest.approx(optrial.optimal_design(points, 3, **settings).value)


@pytest.mark.parametrize("method", ["conic", "column_generation"])
def test_the_tasks_of_an_assignment_give_the_enumerated_optimum(stand_in, method):
    units = gaussian(8, 1)
    found = optrial.partition(units, method=method, solver="mosek")
    assert found.value == pytest.approx(optrial.partition(units).value)
    assert stand_in.calls and found.bound >= found.value


def test_the_start_the_tolerance_and_the_time_reach_the_task(stand_in):
    hint = np.array([1, np.nan, 1])
    verdict = solve_program(knapsack()[0], "mosek", Monitor(500), hint, tolerance=1e-7)
    assert (verdict.solution.tolist(), verdict.bound, verdict.finished) == ([1, 0, 1], -8, True)
    (call,) = stand_in.calls
    assert 0 < call.pop("seconds") <= 500
    assert call == {"hint": [1, 0, 1], "completed": 1, "feasible": 1e-7, "whole": 1e-7}


@pytest.mark.parametrize("bound", [-np.inf, -9.5])
@pytest.mark.parametrize("ending", [None, ("unknown", "unknown"), ("prim_feas", "prim_feas")])
def test_an_early_stop_claims_only_what_was_found(stand_in, ending, bound):
    stand_in.ending = ending
    stand_in.bound = bound
    verdict = solve_program(knapsack()[0], "mosek", Monitor())
    assert (verdict.bound, verdict.finished) == (bound, False)
    assert (verdict.solution is not None) == (ending == ("prim_feas", "prim_feas"))


def test_an_infeasible_task(stand_in):
    program, picks = knapsack()
    program.require(picks, 1.0, low=3)
    verdict = solve_program(program, "mosek", Monitor())
    assert (verdict.solution, verdict.bound, verdict.finished) == (None, np.inf, True)


def test_the_program_loads_into_mosek():
    from optrial.numerics.mip.mosek_task import load_task

    program, picks = knapsack()
    program.require_cones(picks[0], picks[1], picks[2])
    with mosek.Task() as task:
        load_task(task, program)
        assert (task.getnumintvar(), task.getnumcon()) == (3, 1)
        assert list(task.getarow(0)[2]) == [2, 3, 4]
        task.putxx(INTEGER, [2.0, 3.0, 5.0])
        first, second, root = task.evaluateacc(INTEGER, 0)
    assert np.array([2 * first * second, root**2]).tolist() == [15, 4]


def test_a_number_that_mosek_refuses_is_a_message():
    program, picks = knapsack()
    program.require(picks, 1e300, high=1)
    with pytest.raises(OptrialError, match=r"MOSEK failed.*huge"):
        solve_program(program, "mosek", Monitor())


def test_an_error_in_moseks_optimizer_is_a_message():
    if not mosek_obstacle():
        pytest.skip("only a missing licence makes it fail")
    with pytest.raises(OptrialError, match=r"MOSEK failed.*[Ll]icense"):
        solve_program(knapsack()[0], "mosek", Monitor())
    import cvxpy

    with pytest.raises(OptrialError, match="MOSEK failed"):
        solve_convex(cvxpy.Problem(cvxpy.Minimize(cvxpy.abs(cvxpy.Variable()))), "mosek", 1)
