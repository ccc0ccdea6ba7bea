"""The MPS file, as HiGHS reads and solves it."""

import itertools

import highspy
import numpy as np
import pytest
import scipy.sparse
from support import quick_share

import optrial
from optrial.numerics.mip.mps import as_mps
from optrial.numerics.mip.program import Program
from optrial.numerics.mip.solve import solve_program
from optrial.runtime.monitor import Monitor


def read(path):
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    return solver


def test_another_solver_reads_the_mps(tmp_path):
    program = Program()
    picks = program.variables(3, 0, 1, integer=True)
    program.cost[picks] = [-3, -4, -5]
    program.require(picks, [2, 3, 4], high=6)
    (tmp_path / "model.mps").write_text(as_mps(program))
    solver = read(tmp_path / "model.mps")
    solver.run()
    assert solver.getObjectiveValue() == solve_program(program, "scip", Monitor()).bound == -8


def test_every_number_comes_back_to_the_last_bit(tmp_path):
    rng = np.random.default_rng(0)
    program = Program()
    whole = program.variables(2, [0, -3], [np.inf, -1], integer=True)
    real = program.variables(3, [-np.inf, -np.inf, 1 / 3], [np.inf, -1 / 7, 1 / 3])
    program.variables(1, 0, 1)  # in no row
    program.cost[real] = rng.normal(size=3)
    rows = rng.normal(size=(4, 5)) * 10.0 ** rng.integers(-4, 5, size=(4, 5))
    low = [np.pi, -np.e, -np.inf, 0.1]
    high = [np.pi, np.inf, 2 / 3, 0.3]
    program.require(np.append(whole, real), rows, low, high)
    (tmp_path / "model.mps").write_text(as_mps(program))

    model = read(tmp_path / "model.mps").getLp()
    stored = model.a_matrix_
    matrix = scipy.sparse.csc_array((stored.value_, stored.index_, stored.start_)).toarray()
    assert np.array_equal(matrix[:, :5], rows[[0, 1, 3, 2, 3]])
    assert list(model.row_lower_) == [np.pi, -np.e, 0.1, -np.inf, -np.inf]
    assert list(model.row_upper_) == [np.pi, np.inf, np.inf, 2 / 3, 0.3]
    assert np.array_equal(model.col_cost_, program.cost)
    assert np.array_equal([model.col_lower_, model.col_upper_], [program.low, program.high])
    assert [int(kind) for kind in model.integrality_] == [1, 1, 0, 0, 0, 0]


@pytest.mark.usefixtures("folder", "no_plots")
@pytest.mark.parametrize("formulation", ["strengthened", "printed"])
@pytest.mark.parametrize("criterion", quick_share(["A", "G", "I", "MV"], 2))
def test_highs_solves_the_delivered_file_to_the_value_of_the_best_design(criterion, formulation):
    levels = [-1, -0.61, -0.13, 0.29, 0.77, 1.3]
    design = {"factors": {"x": levels}, "model": "x + I(x**2)", "runs": 4, "max_replicates": 1}
    design |= {"criterion": criterion, "method": "milp", "formulation": formulation}
    done = optrial.run({"design": design | {"write_mps": True}})
    solver = read(done.out / "design.mps")
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.run()

    rows = np.vander(levels, 3)
    aims = rows if criterion in "IG" else np.eye(3)
    designs = np.array(list(itertools.combinations(rows, 4)))
    variances = np.einsum("ij,djk,ik->di", aims, np.linalg.inv(designs.mT @ designs), aims)
    best = (variances.sum(axis=1) if criterion in "AI" else variances.max(axis=1)).min()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    assert solver.getObjectiveValue() == pytest.approx(best, rel=1e-5)
    assert done.result["design"]["value"] == pytest.approx(best)
