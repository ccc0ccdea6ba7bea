import highspy
import numpy as np
import pytest

from optrial.errors import OptrialError
from optrial.numerics.mip.program import Program
from optrial.numerics.mip.scip import as_mps
from optrial.numerics.mip.solve import solve_program
from optrial.numerics.solvers import mosek_obstacle, solve_convex
from optrial.runtime.monitor import Monitor


def knapsack():
    program = Program()
    picks = program.variables(3, 0, 1, integer=True)
    program.cost[picks] = [-3, -4, -5]
    program.require(picks, [2, 3, 4], high=6)
    return program, picks


def test_another_solver_reads_the_mps(tmp_path):
    program, _ = knapsack()
    (tmp_path / "model.mps").write_text(as_mps(program))
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "model.mps"))
    solver.run()
    assert solver.getObjectiveValue() == solve_program(program, "scip", Monitor()).bound == -8


def test_the_program_loads_into_mosek():
    mosek = pytest.importorskip("mosek")
    from optrial.numerics.mip.mosek_task import load_task

    program, picks = knapsack()
    program.require_cones(picks[0], picks[1], picks[2])
    with mosek.Task() as task:
        load_task(task, program)
        assert (task.getnumintvar(), task.getnumcon()) == (3, 1)
        assert list(task.getarow(0)[2]) == [2, 3, 4]
        task.putxx(mosek.soltype.itg, [2.0, 3.0, 5.0])
        first, second, root = task.evaluateacc(mosek.soltype.itg, 0)
    assert np.array([2 * first * second, root**2]).tolist() == [15, 4]


def test_an_error_in_moseks_optimizer_is_a_message():
    pytest.importorskip("mosek")
    if not mosek_obstacle():
        pytest.skip("only a missing licence makes it fail")
    with pytest.raises(OptrialError, match=r"MOSEK failed.*[Ll]icense"):
        solve_program(knapsack()[0], "mosek", Monitor())
    import cvxpy

    with pytest.raises(OptrialError, match="MOSEK failed"):
        solve_convex(cvxpy.Problem(cvxpy.Minimize(cvxpy.abs(cvxpy.Variable()))), "mosek", 1)
