"""The relaxation, the MILP and its bounds against enumeration and closed forms."""

import itertools
from dataclasses import replace

import cvxpy
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from random_designs import random_case

from optrial.design.check.recheck import recheck_design
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates import large
from optrial.design.core.engines.candidates.milp.covariance_bounds import covariance_bounds
from optrial.design.core.engines.candidates.milp.mip_search import solve_formulation
from optrial.design.core.engines.candidates.solve import (
    Method,
    bound_covariance,
    find_start,
    formulate,
    solve_design,
)
from optrial.design.core.engines.candidates.tree.approximate import approximate_design
from optrial.design.core.engines.candidates.tree.symmetry import find_symmetries
from optrial.design.core.problem import DesignProblem, Inequality
from optrial.errors import CheckError
from optrial.runtime.monitor import Monitor

LINE = np.vander(np.linspace(-1, 1, 9), 3, increasing=True)


def plain(regressors, runs, name, most=1):
    return DesignProblem(
        regressors,
        runs,
        Criterion.named(name, regressors),
        np.full(len(regressors), most),
        regressors[:0],
    )


def random_problem(seed):
    """One that the MILP can express, with its feasible designs and their values."""
    case = random_case(seed, ["A", "I", "G", "MV"])
    assume(case.surely.any() and (case.surely == case.possibly).all())
    assume(np.linalg.cond(case.problem.regressors) < 1e3)
    return case.problem, case.counts[case.surely], case.values[case.surely]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(["scip", "highs"]))
def test_milp_finds_the_enumerated_optimum_from_the_worst_sensible_start(seed, solver):
    problem, counts, values = random_problem(seed)
    assume(problem.upper.sum() <= 20)
    start, method = (
        counts[np.where(values < 3 * values.min(), values, 0).argmax()],
        Method.named("milp", solver),
    )
    bounds = bound_covariance(problem, start, "clarabel", Monitor())[1]
    milp = formulate(problem, start, method, bounds.low, bounds.high, Monitor())
    search = solve_formulation(problem, milp, start, solver, np.random.default_rng(0), Monitor(60))
    assert search.finished
    assert problem.value(search.counts) == pytest.approx(values.min(), rel=1e-6)
    assert search.bound <= values.min() * (1 + 1e-9)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_every_covariance_bound_contains_the_optimal_covariance(seed):
    problem, counts, values = random_problem(seed)
    root = problem.covariance_root(counts[values.argmin()])
    bounds = bound_covariance(problem, counts[values.argmin()], "clarabel", Monitor())[0]
    for low, high in bounds.sources.values():
        assert (low - 1e-9 <= root @ root.T).all() and (root @ root.T <= high + 1e-9).all()
    assert (np.diag(bounds.low) > 0).all()


def bounds_for(name, alpha=2.0):
    white = plain(LINE, 4, name).whitened
    return covariance_bounds(white, alpha, white.axes, "clarabel", Monitor()).sources


def test_table_1_of_the_paper():
    eye, inverse = np.eye(3), np.linalg.inv(LINE.T @ LINE)
    for source in ("semidefinite", "theorem_1_moore_penrose", "theorem_1_optimal"):
        assert bounds_for("MV")[source][1] == pytest.approx(np.full((3, 3), 2.0), rel=1e-5)
    assert bounds_for("MV")["theorem_1_uniform"][1] == pytest.approx(np.full((3, 3), 6.0))
    a, i = bounds_for("A"), bounds_for("I")
    assert a["semidefinite"][1] == pytest.approx(1 + eye)
    assert np.minimum(a["theorem_1_uniform"][1], a["theorem_2_uniform"][1]) == pytest.approx(
        1 + eye
    )
    assert i["theorem_1_uniform"][1] == pytest.approx(
        2 * np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
    )
    assert i["theorem_2_uniform"][1][0, 2] == pytest.approx(
        np.linalg.eigvalsh(inverse[::2, ::2])[-1]
    )


@pytest.mark.parametrize("name", ["I", "G"])
def test_semidefinite_bounds_solve_programs_11_and_12(name):
    covariance = cvxpy.Variable((3, 3), PSD=True)
    variances = cvxpy.diag(LINE @ covariance @ LINE.T)
    within = [(cvxpy.sum(variances) if name == "I" else variances) <= 2]
    sources = bounds_for(name)
    for side, goal in zip(sources["semidefinite"], (cvxpy.Minimize, cvxpy.Maximize), strict=True):
        assert side[0, 2] == pytest.approx(
            cvxpy.Problem(goal(covariance[0, 2]), within).solve("CLARABEL"), abs=1e-4
        )
    for source, (_, high) in sources.items():
        assert (sources["semidefinite"][1] <= high * (1 + 1e-4)).all(), source


def test_approximate_designs_match_closed_forms():
    rng = np.random.default_rng(0)
    expected = {"D": np.log(27 / 4 / 12**3), "A": 8 / 12, "G": 3 / 12}
    for name, value in expected.items():
        assert approximate_design(
            plain(LINE, 12, name, 12), None, rng, Monitor()
        ).bound == pytest.approx(value, rel=1e-4)


def test_symmetries_of_a_cube_and_what_breaks_them():
    cube = np.column_stack([np.ones(8), list(itertools.product([-1.0, 1.0], repeat=3))])
    problem = plain(cube * [3, 1, 1, 1], 5, "A")
    assert len(find_symmetries(problem.whitened, Monitor())) == 47
    assert (
        len(
            find_symmetries(
                replace(problem, on_counts=(Inequality("", cube[:, 1], 1),)).whitened, Monitor()
            )
        )
        == 7
    )
    assert (
        len(find_symmetries(replace(problem, fixed=problem.regressors[:1]).whitened, Monitor()))
        == 5
    )


def solved(problem, monitor):
    rng = np.random.default_rng(0)
    start = find_start(problem, rng, monitor)
    return solve_design(problem, start, Method.named("auto"), rng, monitor), start


def test_out_of_time_gives_an_honest_gap():
    problem = plain(np.random.default_rng(1).normal(size=(200, 15)), 20, "A")
    solution, _ = solved(problem, Monitor(0.3))
    assert (solution.status, solution.stopped) == ("feasible", "time limit")
    assert 0 < solution.bound < solution.value


@pytest.mark.parametrize("name", ["D", "G", "I"])
def test_a_large_space_gets_a_bound_for_all_of_it_and_a_proof_on_the_support(name):
    regressors = np.vander(np.linspace(-1, 1, large.LARGE + 1), 3)
    solution, _ = solved(plain(regressors, 5, name, 5), Monitor(60))
    coarse, _ = solved(
        replace(plain(regressors, 5, name, 5).restricted(np.arange(0, large.LARGE + 1, 250))),
        Monitor(60),
    )
    assert solution.status == "feasible" and "only among" in solution.scope
    assert solution.bound <= solution.value <= coarse.value + 0.01 * abs(coarse.value)


def test_the_recheck_catches_a_wrong_value_a_wrong_status_and_a_wrong_proof():
    problem = plain(LINE, 4, "A")
    good, start = solved(problem, Monitor())
    assert "value" in recheck_design(problem, good, start.approximate)
    poor = np.array([1, 1, 0, 0, 1, 0, 0, 1, 0])
    value = problem.value(poor)
    for wrong in (
        replace(good, value=good.value * 0.999),
        replace(good, bound=good.value / 2, gap=0.5),
        replace(good, counts=poor, value=value, bound=value, gap=0.0),
    ):
        with pytest.raises(CheckError):
            recheck_design(problem, wrong, start.approximate)


def test_the_recheck_catches_a_design_that_is_not_allowed_and_a_false_relaxation():
    budget = Inequality("cost", LINE[:, 2], 2.1)
    problem = replace(plain(LINE, 4, "A", most=3), on_counts=(budget,))
    good, start = solved(problem, Monitor())
    dear = np.array([1, 1, 0, 0, 1, 0, 0, 0, 1])
    for counts, words in (
        (good.counts + np.eye(9, dtype=int)[4], "number of runs"),
        (4 * np.eye(9, dtype=int)[4], "too often"),
        (2 * np.eye(9, dtype=int)[[3, 4]].sum(axis=0), "singular"),
        (dear, "breaks a constraint"),
    ):
        wrong = replace(good, counts=counts, value=plain(LINE, 4, "A").value(dear))
        with pytest.raises(CheckError, match=words):
            recheck_design(problem, wrong, start.approximate)
    with pytest.raises(CheckError, match="too high"):
        recheck_design(problem, good, replace(start.approximate, bound=good.value * 1.01))
