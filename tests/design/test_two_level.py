"""Proofs by information matrices, against enumeration, the tree, and the largest determinants."""

import itertools
import math

import numpy as np
import pytest

import optrial
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.candidates.tree.grams import better_grams, corners, gram_values
from optrial.design.core.engines.candidates.tree.two_level import TwoLevel, search_grams
from optrial.design.core.problem import DesignProblem
from optrial.runtime.monitor import Monitor


@pytest.mark.parametrize("criterion", ["D", "A", "G"])
@pytest.mark.parametrize(("size", "runs"), [(3, 9), (4, 6), (4, 7), (4, 8), (5, 5), (5, 6), (5, 7)])
def test_no_designs_matrix_is_missed(criterion, size, runs):
    points = corners(size)
    designs = points[list(itertools.combinations_with_replacement(range(len(points)), runs))]
    grams = np.unique(designs.mT @ designs, axis=0)
    values = np.unique(gram_values(criterion, grams[np.linalg.det(grams) > 0.5]).round(9))
    for cutoff in values[[0, len(values) // 3, -1]] + 1e-6:
        found = gram_values(criterion, better_grams(criterion, size, runs, cutoff, Monitor()))
        assert all(np.isclose(found, own, 0, 1e-8).any() for own in values[values < cutoff])


@pytest.mark.parametrize(
    ("criterion", "units"), [("D", (175, 25)), ("I", (0.5, 0.5)), ("G", (3, 2)), ("A", (0, 1))]
)
@pytest.mark.parametrize(("size", "runs", "most"), [(5, 7, 9), (6, 7, 1), (6, 9, 9), (5, 10, 1)])
def test_from_a_poor_start_it_finds_what_the_tree_does(criterion, units, size, runs, most):
    rows = corners(size) * np.array([1, *[units[1]] * (size - 1)], dtype=float)
    rows[:, 1:] += units[0]
    upper, rng = np.full(len(rows), most), np.random.default_rng(0)
    problem = DesignProblem(rows, runs, Criterion.named(criterion, rows), upper, rows[:0])
    starts = (np.bincount(rng.permutation(len(rows))[:runs], minlength=len(rows)) for _ in range(3))
    found = search_grams(problem, TwoLevel.of(problem), min(starts, key=problem.value), Monitor())
    best = problem.value(branch_and_bound(problem, None, rng, Monitor()).counts)
    assert found.finished and problem.value(found.counts) == pytest.approx(best)
    assert found.bound == pytest.approx(best, 1e-6, 1e-6) and found.bound <= best


@pytest.mark.parametrize(("runs", "determinant"), [(7, 576), (9, 14_336), (10, 73_728)])
def test_saturated_designs_have_the_largest_determinants_known(runs, determinant):
    names = "abcdefghi"[: runs - 1]
    design = optrial.optimal_design(
        factors=dict.fromkeys(names, (-1, 1)), model=" + ".join(names), runs=runs
    )
    assert design.status == "optimal" and design.value == pytest.approx(-2 * math.log(determinant))


def test_a_problem_that_tells_factors_apart_is_left_to_the_tree():
    rows = corners(4).astype(float)

    def form(rows, criterion):
        upper = np.ones(len(rows), dtype=np.int64)
        return TwoLevel.of(
            DesignProblem(rows, 5, Criterion.named(criterion, rows), upper, rows[:0])
        )

    assert form(rows, "A") and not form(rows * [1, 1, 2, 1], "A") and not form(rows, "MV")
    assert not form(rows[[0, *range(7)]], "D")
