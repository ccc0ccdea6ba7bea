"""Continuous factors, mixtures and grids that are not listed, against closed forms and lists."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import warned

import optrial
from optrial.design.core.certificate.region import SensitivityMaximiser
from optrial.design.core.engines.candidates.hadamard import hadamard_matrices
from optrial.design.core.engines.coordinate.relaxation import relaxed_certificate
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.prepare import prepare_design
from optrial.design.steps.solve.search import solve_in_memory
from optrial.design.steps.solve.verify import verify_design
from optrial.errors import CheckError
from optrial.runtime.in_memory import Steps
from optrial.runtime.monitor import Monitor

UNIT, SHARE = {"min": -1, "max": 1}, {"min": 0, "max": 1}


def design(runs, **settings):
    return optrial.optimal_design(runs=runs, **({"time_limit": 1} | settings))


def each_run(found):
    return found.table.loc[found.table.index.repeat(found.table["count"])]


def main_effects(count, level=(-1, 1)):
    names = [f"x{k}" for k in range(count)]
    return {"factors": dict.fromkeys(names, level), "model": " + ".join(names)}


@pytest.mark.long
def test_a_cubic_has_its_runs_at_the_roots_of_a_legendre_derivative():
    found = design(8, factors={"x": UNIT}, model="x + I(x**2) + I(x**3)")
    assert found.table["x"].to_numpy() == pytest.approx([-1, -(5**-0.5), 5**-0.5, 1], abs=1e-3)
    assert found.status == "optimal" and found.counts.tolist() == [2, 2, 2, 2] and not found.listed


@pytest.mark.parametrize(
    ("settings", "best"),
    [
        ({"mean": "a * x / (b + x)", "parameters": {"a": 2, "b": 30}}, [18.75, 100]),
        ({"mean": "a * exp(-b * x)", "parameters": {"a": 1, "b": 7}}, [0, 1 / 7]),
        ({"model": "x", "family": "binomial", "parameters": [-5, 0.1]}, [34.566, 65.434]),
        ({"model": "x", "family": "poisson", "parameters": [0, 0.05]}, [60, 100]),
    ],
)
def test_nonlinear_designs_are_the_closed_forms_and_are_proven(settings, best):
    found = design(4, factors={"x": {"min": 0, "max": 100}}, time_limit=10, **settings)
    assert found.table["x"].to_numpy() == pytest.approx(best, rel=2e-3)
    assert found.status == "optimal"


def test_settings_are_rounded_at_next_to_no_cost_and_the_value_is_the_rounded_designs():
    factors = {"minutes": {"min": 20, "max": 50}, "heat": {"min": 150, "max": 200}}
    found = design(6, factors=factors, model="quadratic(minutes, heat)", coded=True)
    assert found.table.equals(found.table.round(2))
    x, y = (each_run(found)["minutes"] - 35) / 15, (each_run(found)["heat"] - 175) / 25
    rows = np.column_stack([x**0, x, y, x * x, y * y, x * y])
    assert found.value == pytest.approx(-np.linalg.slogdet(rows.T @ rows)[1], abs=1e-10)
    assert found.value == pytest.approx(-5.590005902, abs=1e-5)  # Box and Draper's design


def test_a_disc_gets_its_centre_and_a_pentagon():
    where, angles = "x**2 + y**2 <= 1", np.arange(5) * 2 * np.pi / 5
    found = design(6, factors={"x": UNIT, "y": UNIT}, model="quadratic(x, y)", where=where)
    x, y = np.append(0, np.cos(angles)), np.append(0, np.sin(angles))
    rows = np.column_stack([x**0, x, y, x * x, y * y, x * y])
    best = -np.linalg.slogdet(rows.T @ rows)[1]
    assert found.bound <= best <= found.value <= best + 2e-5 and found.table.eval(where).all()


def test_the_simplex_lattice_is_proven_and_its_mean_variance_is_dirichlets():
    names = list("abcd")
    found = design(
        10,
        factors=dict.fromkeys(names, SHARE),
        where="a + b + c + d == 1",
        model="0 + (a + b + c + d)**2",
        time_limit=20,
    )
    assert found.status == "optimal" and set(found.table[names].to_numpy().ravel()) == {0, 0.5, 1}
    powers = np.array([[name in term for name in names] for term in found.covariance], dtype=int)
    moments = [
        [6 * math.prod(map(math.factorial, p + q)) / math.factorial(3 + sum(p + q)) for p in powers]
        for q in powers
    ]
    assert found.mean_prediction_variance == pytest.approx(np.vdot(found.covariance, moments))


def test_criterion_i_is_the_mean_over_the_region():
    found = design(4, factors={"x": UNIT}, model="x + I(x**2)", criterion="I")
    assert found.value == pytest.approx(8 / 15) == found.mean_prediction_variance
    assert found.status == "optimal" and found.table["count"].tolist() == [1, 2, 1]


def random_region(seed):
    """Settings for a continuous problem, and the same for a grid in it."""
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.choice(np.arange(1, 9), (2, 2), replace=True) + np.array([0, 8]), axis=1) / 4
    factors = {n: {"min": low, "max": high} for n, (low, high) in zip("xy", ends, strict=True)}
    middle = ends.mean(axis=1)
    settings = {
        "model": rng.choice(
            ["x * y + oven", "quadratic(x, y)", "log(x) + x + y:oven", "x + abs(y - 2.1)"]
        ),
        "criterion": rng.choice(["D", "A", "MV"]),
        "where": [
            None,
            f"x + y <= {middle.sum() + 0.3}",
            f"x * y > {middle.prod()} or oven == 'a'",
        ][seed % 3],
        "fixed_runs": [None, pd.DataFrame({"x": [middle[0]], "y": [5.0], "oven": ["b"]})][seed % 2],
        "coding": "effect",
        "runs": 8,
    }
    grid = {name: own | {"levels": 25} for name, own in factors.items()}
    return [settings | {"factors": own | {"oven": ["a", "b"]}} for own in (factors, grid)]


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.long) for s in range(4, 150))]
)
def test_no_design_on_a_grid_beats_the_regions_bound_or_its_design(seed):
    region, grid = random_region(seed)
    with warned(maybe=["depends on", "outside its range"]):
        found, listed = design(**region), design(**grid, method="exchange", time_limit=None)
    scale = 1 if region["criterion"] == "D" else listed.value
    assert found.bound <= min(listed.value, found.value) and found.efficiency > 0.5
    assert found.value <= listed.value + (0.05 if region["criterion"] == "MV" else 1e-5) * scale


def test_constraints_and_fixed_runs_hold_off_the_grid():
    settings = {
        "mean": "base + top * dose / (half + dose)",
        "parameters": {"base": 0, "top": 1, "half": 15},
        "constraints": [{"sum": "10 + dose / 2", "max": 260}, {"where": "dose == 0", "min": 5}],
        "fixed_runs": pd.DataFrame({"dose": [33.3]}),
    }
    found = design(12, factors={"dose": {"min": 0, "max": 100}}, **settings)
    listed = design(12, factors={"dose": {"min": 0, "max": 100, "step": 5}}, **settings)
    doses = each_run(found)["dose"]
    assert (10 + doses / 2).sum() <= 260 + 1e-6 and (doses == 0).sum() >= 5 and 33.3 in set(doses)
    assert found.bound <= found.value < listed.value and "constraints" in found.scope


def test_steps_in_a_mixture_are_kept_without_listing_the_grid():
    names = list("abcdefgh")
    found = design(
        10,
        factors={name: {"min": 0.02, "max": 0.4, "step": 0.01} for name in names},
        where=" + ".join(names) + " == 1 and a + b < 0.5",
        model="0 + " + " + ".join(names),
    )
    percents = found.table[names].to_numpy() * 100
    assert np.allclose(percents, percents.round()) and np.allclose(percents.sum(axis=1), 100)
    assert percents[:, :2].sum(axis=1).max() < 49.5 and 0.5 < found.efficiency < 1


def test_a_step_that_misses_the_end_is_said():
    with warned("end at 0.9"):
        found = design(2, factors={"x": SHARE | {"step": 0.3}}, model="x")
    assert found.table["x"].tolist() == [0, 0.9]


@pytest.mark.parametrize("order", range(4, 92, 4))
def test_there_is_a_hadamard_matrix_of_every_order_to_88(order):
    matrices = hadamard_matrices(order)
    assert matrices and all((m.T @ m == order * np.eye(order)).all() for m in matrices)
    assert all((np.abs(m) == 1).all() and (m[:, 0] == 1).all() for m in matrices)


@pytest.mark.parametrize(
    ("factors", "runs", "level"),
    [(13, 28, (-1, 1)), (16, 20, ("off", "on")), (51, 52, UNIT), (60, 88, (150, 200))],
)
def test_orthogonal_screening_designs_are_found_and_proven(factors, runs, level):
    found = design(runs, **main_effects(factors, level), time_limit=20)
    signs = 2 * each_run(found).drop(columns="count").apply(lambda own: own == own.max()) - 1
    rows = np.column_stack([np.ones(runs), signs])
    assert (rows.T @ rows == runs * np.eye(factors + 1)).all() and found.status == "optimal"


def test_a_grid_that_is_not_listed_keeps_its_counts_and_its_sum():
    settings = main_effects(9, (1, -1, 0)) | {"criterion": "I", "runs": 11}
    found, grid = design(**settings), np.array(list(itertools.product((1, -1, 0), repeat=9)))
    rows = np.column_stack([np.ones(len(grid)), grid])
    covariance = np.linalg.inv((rows.T * found.counts) @ rows)
    assert not found.listed and found.candidates == len(grid)
    assert found.value == pytest.approx(np.vdot(covariance, rows.T @ rows))


def test_a_surface_in_many_factors_has_the_bound_of_the_best_approximate_design():
    names = list("abcdefgh")
    settings = {"model": f"quadratic({', '.join(names)})", "runs": 50}
    cube = dict.fromkeys(names, UNIT)
    grid = dict.fromkeys(names, (-1, 0, 1))
    found = design(factors=cube, time_limit=4, **settings)
    listed = design(factors=grid, method="exchange", time_limit=None, **settings)
    assert found.bound <= listed.bound + 1e-3 and found.value < listed.value
    # A busy machine cuts the search's bound short, so its tightness is tested without a clock.
    problem = prepare_design(DesignSpec(factors=cube, **settings), None, None, False, print).problem
    rng = np.random.default_rng(0)
    best = relaxed_certificate(SensitivityMaximiser(problem), None, np.ones(1), rng, Monitor())
    assert listed.bound - 0.2 < best.bound(problem) <= listed.bound + 1e-3


def test_without_a_bound_the_reason_is_given():
    names = [f"x{k}" for k in range(9)]
    found = design(
        12, factors=dict.fromkeys(names, UNIT), model=" + ".join(f"exp({n})" for n in names)
    )
    assert found.bound is found.gap is found.efficiency is None
    assert found.status == "feasible" and "no bound" in repr(found)


def test_a_method_for_lists_claims_nothing_about_a_range():
    factors = {"x": UNIT} | dict.fromkeys("abc", (0, 1))
    found = design(
        2, factors=factors, model="x", criterion="A", method="misocp", where="abs(x) > 0.999"
    )
    assert found.bound is None and found.status == "feasible" and "grid" in found.scope


@pytest.mark.parametrize(
    "settings", [{"factors": {"x": UNIT}}, {"factors": {"x": (-1, 0, 1)}, "method": "exchange"}]
)
def test_an_open_gap_uses_a_given_time_and_otherwise_stalls(settings):
    settings |= {"model": "x + I(x**2)", "runs": 4}
    assert design(**settings, time_limit=0.7).stopped == "time limit"
    assert design(**settings, time_limit=None).stopped == "search complete"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"where": "x + y > 3"}, "no point within"),
        ({"where": "x + y == 1"}, "confounded"),
        ({"model": "log(x) + y"}, "not a finite number"),
        ({"model": "quadratic(x + y)"}, "between commas"),
        ({"factors": {"x": SHARE | {"step": 2}}}, "larger than the range"),
        ({"factors": {"x": SHARE | {"step": 0.1, "levels": 3}}}, "not both"),
    ],
)
def test_a_bad_region_is_refused(settings, words):
    with pytest.raises(optrial.InputError, match=words):
        design(6, **{"factors": {"x": SHARE, "y": SHARE}, "model": "x + y"} | settings)


def test_the_recheck_refuses_false_claims():
    spec = DesignSpec(
        factors={"x": UNIT, "y": UNIT},
        model="quadratic(x, y)",
        where="x + y <= 1",
        runs=7,
        time_limit=1,
    )
    setup = prepare_design(spec, None, None, False, print)
    _, found = solve_in_memory(Steps(), spec, setup, seed=0, patient=False)
    assert "relaxation" in verify_design(Monitor(), setup, None, found).result["checks"]
    low = replace(found.certificate, ceilings=found.certificate.ceilings * 0.99)
    for false in (
        replace(found, value=found.value - 1e-4),
        replace(found, bound=found.bound + 1e-3),
        replace(found, bound=found.bound + 0.06, certificate=low),
        replace(found, points=np.vstack([found.points[1:], [1.0, 0.5]])),
    ):
        with pytest.raises(CheckError):
            verify_design(Monitor(), setup, None, false)


OVEN = {"T": {"min": 20, "max": 90}, "pH": {"min": 2, "max": 12}, "cat": ["acid", "enzyme"]}


@pytest.mark.parametrize(
    "enzyme", ["T == 37", "T in [36.7, 37.1]", "36.5 <= T <= 37.5 and 7.35 <= pH <= 7.45"]
)
def test_a_level_that_only_a_thin_part_allows_stays_in_the_model(enzyme):
    found = design(8, factors=OVEN, model="T + pH + cat", where=f"cat == 'acid' or ({enzyme})")
    used = found.table.query("cat == 'enzyme'")
    assert len(found.covariance) == 4 and len(used) and used["T"].between(36.5, 37.5).all()


def test_the_best_design_may_lie_on_a_thin_part():
    factors = {"T": OVEN["T"], "k": [0, 1, 5]}
    found = design(4, factors=factors, model="T + k", where="k < 5 or T == 37")
    rows = np.array([[1, 20, 0], [1, 90, 0], [1, 37, 5], [1, 37, 5]])
    assert found.value <= 1e-5 - np.linalg.slogdet(rows.T @ rows)[1]


def test_a_level_that_was_not_found_is_named_but_one_that_is_excluded_is_not():
    settings = {"factors": OVEN, "model": "T + pH + cat"}
    with warned("No point with cat = enzyme", maybe=["has the category"]):
        found = design(4, where="cat == 'acid' or floor(1e6 * T) % 9999991 < 1", **settings)
    assert found.status == "feasible" and "enzyme" in found.scope
    with warned(maybe=["has the category"]):
        assert design(4, where="cat != 'enzyme'", **settings).status == "optimal"
    negated = design(4, where="not (cat == 'enzyme' and T != 37.3)", **settings)
    assert negated.table.query("cat == 'enzyme'")["T"].tolist() == [37.3]
