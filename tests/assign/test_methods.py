"""Every exact method and every bound against complete enumeration."""

from dataclasses import replace

import cvxpy
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from optrial.assign.check.recheck import recheck_assignment
from optrial.assign.core.grouped import FREE, GroupedUnits
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.core.two_arms.enumeration import enumerate_all
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.solve import relax, solve_two_arms
from optrial.assign.core.two_arms.tabu import tabu_search
from optrial.errors import CheckError
from optrial.runtime.monitor import Monitor


def every_assignment(problem):
    """The allowed assignments with two regular arms, and their values."""
    table = (np.arange(2**problem.groups)[:, None] >> np.arange(problem.groups) & 1) == 1
    counts = table @ np.eye(len(problem.low))[problem.stratum]
    allowed = ((problem.low <= counts) & (counts <= problem.high)).all(axis=1)
    allowed &= (problem.least <= table.sum(axis=1)) & (table.sum(axis=1) <= problem.most)
    table = table[allowed & ((problem.fixed == FREE) | (problem.fixed == table)).all(axis=1)]
    x, on = problem.matrix, table[:, problem.group]
    spectra = np.hstack(
        [np.linalg.eigvalsh(np.einsum("di,ij,ik->djk", arm, x, x)) for arm in (on, ~on)]
    )
    regular = spectra.min(axis=1) > 1e-9
    return table[regular], np.log(spectra[regular]).sum(axis=1)


def random_problem(seed, largest=12):
    """With any mixture of a budget, an exact count, strata, clusters and fixed groups."""
    rng = np.random.default_rng(seed)
    groups = int(rng.integers(7, largest + 1))
    group = np.append(np.arange(groups), rng.integers(groups, size=rng.choice([0, 0, 6])))
    matrix = rng.standard_t(3, size=(len(group), rng.integers(1, 4)))
    matrix[:, 0] = matrix[:, 0] if rng.random() < 0.5 else 1
    stratum = np.arange(groups) % rng.choice([1, 1, 2, 3])
    sizes = np.bincount(stratum)
    low = np.zeros_like(sizes) if rng.random() < 0.5 else sizes // 2
    high = sizes if rng.random() < 0.5 else np.maximum(low, 1) + rng.integers(2)
    fixed = np.where(rng.random(groups) < rng.choice([0, 0.3]), rng.integers(2, size=groups), FREE)
    most = int(rng.choice([groups, groups // 2, 3, 4]))
    units = GroupedUnits(matrix, group, stratum)
    problem = TwoArmProblem.with_treated_limits(
        units, fixed, np.append(low, 0), np.append(high, most)
    )
    assume(problem.satisfiable)
    values = every_assignment(problem)[1]
    assume(len(values))
    return problem, values.max()


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_search_and_enumeration_reach_the_optimum_and_no_bound_is_below_it(seed):
    (problem, best), rng = random_problem(seed), np.random.default_rng(0)
    relaxations = relax(problem, ["semidefinite"], 3, rng, Monitor())
    assert min(relaxations.bounds.values()) >= best - 1e-8
    assert problem.value(enumerate_all(problem, None, np.inf, Monitor())[0]) == pytest.approx(best)
    assert problem.value(
        tabu_search(problem, relaxations.shares, best, rng, Monitor())
    ) == pytest.approx(best, abs=1e-6)
    found = solve_two_arms(problem, relaxations, "auto", "auto", rng, Monitor())
    assert found.status == "optimal" and problem.allows(found.arms)
    recheck_assignment(problem, found, relaxations, None)


@pytest.mark.parametrize(
    "method", ["row_generation", "improved_row_generation", "conic", "column_generation"]
)
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_the_papers_methods_bracket_the_optimum(method, seed):
    (problem, best), rng, monitor = random_problem(seed, 8), np.random.default_rng(0), Monitor(120)
    found = solve_two_arms(
        problem, relax(problem, [], 0, rng, monitor), method, "scip", rng, monitor
    )
    assert not monitor.warnings
    assert problem.allows(found.arms) and found.value <= best + 1e-9 <= found.bound + 2e-9
    if method != "column_generation":
        assert found.value == pytest.approx(best, abs=1e-4) and found.gap < 1e-3


@pytest.mark.parametrize("most", [10, 3])
def test_the_three_relaxations_equal_cvxpys(most):
    x = np.random.default_rng(3).standard_t(3, size=(10, 2))
    problem = TwoArmProblem.simple(x, most=most)
    bounds = relax(
        problem, ["semidefinite", "convex_hull"], 0, np.random.default_rng(0), Monitor()
    ).bounds
    basis, shares = np.linalg.qr(x)[0], cvxpy.Variable(10)
    arms = sum(cvxpy.log_det(x.T @ cvxpy.diag(arm) @ x) for arm in (shares, 1 - shares))
    rules = [shares >= 0, shares <= 1, cvxpy.sum(shares) <= most]
    expected = {"two_log_determinant": cvxpy.Problem(cvxpy.Maximize(arms), rules).solve("CLARABEL")}

    def lifted(outer, rules):
        goal = cvxpy.log_det(basis.T @ cvxpy.multiply(np.eye(10) - basis @ basis.T, outer) @ basis)
        return cvxpy.Problem(cvxpy.Maximize(goal), rules).solve("CLARABEL") + problem.ceiling

    outer = cvxpy.Variable((10, 10), PSD=True)
    expected["semidefinite"] = lifted(
        outer, [cvxpy.diag(outer) == 1, cvxpy.sum(outer) >= max(10 - 2 * most, 0) ** 2]
    )
    signs = 2.0 * every_assignment(problem)[0] - 1
    weights = cvxpy.Variable(len(signs), nonneg=True)
    expected["convex_hull"] = lifted(
        signs.T @ cvxpy.diag(weights) @ signs, [cvxpy.sum(weights) == 1]
    )
    assert bounds == pytest.approx(expected, abs=1e-3)


def test_branching_lowers_the_bound():
    problem = TwoArmProblem.simple(np.random.default_rng(0).standard_t(3, size=(40, 6)), most=10)
    bounds = relax(problem, None, None, np.random.default_rng(0), Monitor()).bounds
    assert (
        bounds["semidefinite_with_branching"]
        < bounds["semidefinite"] - 0.01
        < bounds["two_log_determinant"]
    )


def test_the_recheck_catches_a_wrong_value_a_wrong_bound_and_a_missing_branch():
    problem, rng = (
        TwoArmProblem.simple(np.random.default_rng(0).normal(size=(20, 5))),
        np.random.default_rng(0),
    )
    relaxations = relax(problem, None, 3, rng, Monitor())
    found = solve_two_arms(problem, relaxations, "auto", "auto", rng, Monitor())
    for claim, evidence in (
        (replace(found, value=found.value + 1e-4), relaxations),
        (
            replace(found, bounds=found.bounds | {"semidefinite_with_branching": found.value}),
            relaxations,
        ),
        (found, replace(relaxations, leaves=relaxations.leaves[1:])),
    ):
        with pytest.raises(CheckError):
            recheck_assignment(problem, claim, evidence, None)


def test_the_recheck_catches_broken_counts_and_spoilt_draws():
    rng = np.random.default_rng(0)
    problem = TwoArmProblem.simple(rng.normal(size=(12, 2)), least=6, most=6)
    relaxations = relax(problem, [], 0, rng, Monitor())
    found = solve_two_arms(problem, relaxations, "auto", "auto", rng, Monitor())
    fair = np.array([found.arms, 1 - found.arms])
    assert "probabilities" in recheck_assignment(
        problem, found, relaxations, RandomizedDesign(fair, 0, 0.1)
    )
    low = found.bounds | {"two_log_determinant": found.value}
    for claim, table, words in (
        (replace(found, arms=np.arange(12) < 5), fair, "breaks a count"),
        (replace(found, bounds=low), fair, "bound is really"),
        (found, np.vstack([fair, np.arange(12) < 5]), "a draw breaks"),
        (found, fair[[0, 0]], "probability of only 0"),
    ):
        with pytest.raises(CheckError, match=words):
            recheck_assignment(problem, claim, relaxations, RandomizedDesign(table, 0, 0.1))
