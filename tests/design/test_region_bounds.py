"""Bounds by sums of squares and by edges, against closed forms, dense grids and forgeries."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import quick_share, warned

import optrial
from optrial.design.core.certificate.region import (
    SensitivityMaximiser,
    scores,
    sensitivity_matrices,
)
from optrial.design.core.engines.coordinate.polish import polished
from optrial.design.core.engines.coordinate.relaxation import relaxed_certificate
from optrial.design.core.points import value_at
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.prepare import prepare_design
from optrial.design.steps.solve.search import solve_in_memory
from optrial.design.steps.solve.verify import verify_design
from optrial.errors import CheckError, quiet
from optrial.numerics.linalg import one_blas_thread
from optrial.runtime.in_memory import Steps
from optrial.runtime.monitor import Monitor

UNIT = {"min": -1, "max": 1}


def names(count):
    return [f"x{k}" for k in range(count)]


def ball(count, runs, **more):
    return {
        "factors": dict.fromkeys(names(count), UNIT),
        "model": f"quadratic({', '.join(names(count))})",
        "where": " + ".join(f"{x}**2" for x in names(count)) + " <= 1",
        "runs": runs,
    } | more


def setup_of(settings, fixed=None):
    return prepare_design(DesignSpec(**settings), None, fixed, False, quiet)


def certificate_of(problem):
    shares = np.ones(problem.criterion.size) / problem.criterion.size
    rng = np.random.default_rng(0)
    with one_blas_thread():
        return relaxed_certificate(SensitivityMaximiser(problem), None, shares, rng, Monitor())


def best_on_a_ball(count, runs):
    """Kiefer's optimum: 2 / ((k + 1)(k + 2)) at the centre, and the rest evenly on the sphere."""
    outer = 1 - 2 / ((count + 1) * (count + 2))
    second = outer / count
    fourth = outer / (count * (count + 2))
    even = np.full((count + 1, count + 1), fourth) + 2 * fourth * np.eye(count + 1)
    even[0] = even[:, 0] = [1, *[second] * count]
    log_det = np.linalg.slogdet(even)[1] + count * np.log(second)
    log_det += count * (count - 1) / 2 * np.log(fourth)
    return -log_det - (count + 1) * (count + 2) / 2 * np.log(runs)


@pytest.mark.parametrize("count", [2, 4, 6])
def test_the_bound_on_a_ball_is_kiefers_optimum(count):
    problem = setup_of(ball(count, 40)).problem
    bound = certificate_of(problem).bound(problem)
    assert 0 <= best_on_a_ball(count, 40) - bound < 2e-3 * problem.parameters


@pytest.mark.parametrize("count", quick_share([9, 10], 1))
def test_the_bound_on_a_large_mixture_is_near_the_best_design(count):
    total = " + ".join(names(count))
    settings = {
        "factors": {name: {"min": 0, "max": 1} for name in names(count)},
        "where": f"{total} == 1",
        "model": f"0 + ({total})**2",
        "runs": count * (count + 1) // 2,
    }
    # On the whole simplex, the vertices and the edges' midpoints are optimal (Kiefer 1961).
    lattice = count * (count - 1) * np.log(4)
    problem = setup_of(settings).problem
    assert 0 <= lattice - certificate_of(problem).bound(problem) < 0.01 * problem.parameters
    # A part of the simplex cannot do better, and its bound should know that.
    settings["factors"] = {name: {"min": 0.03, "max": 0.45} for name in names(count)}
    problem = setup_of(settings).problem
    assert certificate_of(problem).bound(problem) > lattice


def test_runs_slide_along_a_sphere_to_near_kiefers_optimum():
    problem = setup_of(ball(6, 36)).problem
    start = np.random.default_rng(0).normal(size=(36, 6))
    start *= 0.9 / np.linalg.norm(start, axis=1, keepdims=True)
    start[0] = 0.01
    value = value_at(problem, polished(problem, start, Monitor()))
    assert problem.criterion.efficiency(value, best_on_a_ball(6, 36)) > 0.98


def random_region(rng):
    """Settings for three factors, and a test of whether points of the unit cube are allowed."""
    a, b = rng.uniform(0.4, 0.9, 2).round(2)
    regions = [
        (
            f"(U - 0.5)**2 + (V - {a})**2 + W**2 <= {b}",
            lambda u, v, w: (u - 0.5) ** 2 + (v - a) ** 2 + w**2 <= b,
        ),
        (f"U**2 + V**2 >= {a}", lambda u, v, w: u * u + v * v >= a),
        (
            f"U * V * W <= {a / 3} and U + V > 0.3",
            lambda u, v, w: (u * v * w <= a / 3) & (u + v > 0.3),
        ),
        (f"U + V + W == 1 and U <= {a}", lambda u, v, w: (abs(u + v + w - 1) < 1e-9) & (u <= a)),
        (
            f"U + 2 * V <= {1 + a} and exp(W) - U <= 2",
            lambda u, v, w: (u + 2 * v <= 1 + a) & (np.exp(w) - u <= 2),
        ),
        (
            f"not U**2 + W**2 > {b} and (V <= 0.3 or V >= {a})",
            lambda u, v, w: (u * u + w * w <= b) & ((v <= 0.3) | (v >= a)),
        ),
    ]
    text, allows = regions[rng.integers(len(regions))]
    low, span = [(0, 1), (-1, 2), (150, 50), (0, 1e-3)][rng.integers(4)]
    coded = {"U": f"((x - {low}) / {span})", "V": "y", "W": "z"}
    settings = {
        "factors": {"x": {"min": low, "max": low + span}, "y": {"min": 0, "max": 1}},
        "where": text.translate(str.maketrans(coded)),
        "model": str(rng.choice(["quadratic(x, y, z)", "x * y + z", "x * y * z"])),
        "criterion": str(rng.choice(["D", "D", "A", "MV"])),
        "runs": 12,
    }
    settings["factors"]["z"] = {"min": 0, "max": 1} | ({"levels": 5} if rng.random() < 0.3 else {})
    if "==" in text:
        settings["model"] = "quadratic(x, y)"
    if rng.random() < 0.5:
        settings["constraints"] = [{"sum": "1 + y + z**2", "max": float(rng.uniform(17, 24))}]
    elif settings["criterion"] != "MV" and rng.random() < 0.5:
        settings["blocks"] = {"count": 3}
    steps = np.linspace(0, 1, 21)
    heights = np.linspace(0, 1, settings["factors"]["z"].get("levels", 21))
    cube = np.array(list(itertools.product(steps, steps, heights)))
    grid = cube[allows(*cube.T)] * [span, 1, 1] + [low, 0, 0]
    return settings, grid


@pytest.mark.parametrize("seed", quick_share(range(200), 10))
def test_no_point_of_a_dense_grid_is_above_the_ceiling_and_no_design_below_the_bound(seed):
    settings, grid = random_region(np.random.default_rng(seed))
    problem = setup_of(settings).problem
    certificate = certificate_of(problem)
    (sensitivity,) = sensitivity_matrices(problem, certificate)
    prices = certificate.prices if certificate.squares.size else np.zeros(len(problem.on_counts))
    net = scores(problem.space.region.regressors(grid), sensitivity)
    net -= problem.space.costs_at(grid) @ prices
    assert 12 * net.max() + prices @ problem.budgets[0] <= certificate.ceilings[0]
    listed = {key: settings[key] for key in settings.keys() - {"factors", "where"}}
    candidates = pd.DataFrame(grid[:: 1 + len(grid) // 1500], columns=["x", "y", "z"])
    with warned(maybe=["depends on the factors' units"]):
        found = optrial.optimal_design(candidates, **listed, method="exchange", time_limit=0.3)
    assert certificate.bound(problem) <= found.value


def test_a_budget_raises_the_bound_to_that_of_the_best_approximate_design():
    # A line with mean cost 1/4 on [0, 1] is best with a quarter of the weight at 1.
    line = {"factors": {"x": {"min": 0, "max": 1}}, "model": "x", "runs": 8}
    problem = setup_of(line | {"constraints": [{"sum": "x", "max": 2}]}).problem
    assert -np.log(2 * 6) - certificate_of(problem).bound(problem) == pytest.approx(1e-3, abs=1e-3)


def test_forged_squares_and_prices_are_refused():
    settings = ball(2, 7, constraints=[{"sum": "x0", "max": -2}], time_limit=1)
    setup = setup_of(settings)
    _, found = solve_in_memory(Steps(), DesignSpec(**settings), setup, seed=0, patient=False)
    assert "relaxation" in verify_design(Monitor(), setup, None, found).result["checks"]
    true = found.certificate
    assert true.prices[0] > 0
    for forged in (
        replace(true, ceilings=0.9 * true.ceilings),
        replace(true, squares=0 * true.squares),
        replace(true, squares=true.squares[:, 1:]),
        replace(true, squares=np.nan * true.squares),
        replace(true, prices=-true.prices),
        replace(true, prices=50 * true.prices),
    ):
        claim = replace(found, certificate=forged, bound=found.bound + 1e-3)
        with pytest.raises(CheckError):
            verify_design(Monitor(), setup, None, claim)


@pytest.mark.parametrize("seed", quick_share(range(60), 4))
def test_a_generalised_models_sensitivity_is_nowhere_above_its_ceiling_on_the_edges(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))
    extra = [{}, {"g": ["a", "b", "c"]}, {"g": {"min": 0, "max": 1, "levels": 6}}][seed % 3]
    factors = dict.fromkeys(names(count), UNIT) | extra
    size = 1 + count + [0, 2, 1][seed % 3]
    settings = {
        "factors": factors,
        "model": " + ".join(factors),
        "family": ["binomial", "poisson"][seed % 2],
        "parameters": (rng.normal(size=size) * [3, 1][seed % 2]).round(1).tolist(),
        "criterion": str(rng.choice(["D", "A"])),
        "runs": 12,
    }
    problem = setup_of(settings).problem
    region = problem.space.region
    assert SensitivityMaximiser(problem).peaks_on_edges
    certificate = certificate_of(problem)
    axes = [levels if len(levels) else np.linspace(-1, 1, 15) for levels in region.levels]
    grid = np.array(list(itertools.product(*axes)))
    highest = (
        12 * scores(region.regressors(grid), sensitivity_matrices(problem, certificate)[0]).max()
    )
    assert highest <= certificate.ceilings[0] <= 1.1 * highest


@pytest.mark.parametrize(
    "changes",
    [
        {"model": "x0 * x1", "parameters": [0, 1, 1, 1]},
        {"model": "x0 + I(x1**2)"},
        {"where": "x0 + x1 <= 1"},
        {
            "model": None,
            "family": "gaussian",
            "mean": "exp(a * x0) + exp(b * x1)",
            "parameters": {"a": 1, "b": 2},
        },
    ],
)
def test_a_model_that_can_peak_inside_is_not_taken_for_one_of_first_order(changes):
    settings = {"factors": dict.fromkeys(names(2), UNIT), "model": "x0 + x1", "runs": 6}
    settings |= {"family": "binomial", "parameters": [0, 1, 2]} | changes
    assert not SensitivityMaximiser(setup_of(settings).problem).peaks_on_edges
