import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from support import QUADRATIC, gaussian

import optrial
from optrial.numerics.solvers import mosek_obstacle


def design(**changes):
    return optrial.optimal_design(**QUADRATIC | changes)


@pytest.mark.parametrize(
    ("criterion", "value"),
    [("A", 1.671392374), ("I", 14.34527842), ("MV", 0.8382843858), ("G", 0.7510644664)],
)
def test_the_papers_quadratic_regression(criterion, value):
    found = design(criterion=criterion, max_replicates=1)
    assert (found.status, found.value) == ("optimal", pytest.approx(value))


@pytest.mark.parametrize(
    "method",
    [{"method": "milp"}, {"method": "milp", "formulation": "printed"}, {"method": "misocp"}],
)
def test_the_papers_methods_agree_with_the_default(method):
    points = gaussian(8, 2).to_numpy()
    settings = {"criterion": "A", "max_replicates": 2, "fixed_runs": [[0.3, 0.2]]}
    found, expected = (optrial.optimal_design(points, 4, **settings, **how) for how in (method, {}))
    assert (found.status, found.value) == ("optimal", pytest.approx(expected.value))


def test_c_minimax_and_weighted_i_reduce_to_the_named_criteria():
    assert design(criterion="minimax", contrasts=np.eye(3)).value == pytest.approx(
        design(criterion="MV").value
    )
    assert design(criterion="minimax", contrasts=[np.eye(3).tolist()]).value == pytest.approx(
        design(criterion="A").value
    )
    assert design(criterion="I", weights="2").value == pytest.approx(
        2 * design(criterion="I").value
    )
    curvature = design(criterion="c", contrasts={"I(x**2)": 1}, runs=8)
    assert curvature.value == pytest.approx(4 / 8) and curvature.table["count"].tolist() == [
        2,
        4,
        2,
    ]


def test_covariance_constraints_hold():
    rule = {"entries": [{"row": "x", "col": "x"}], "max": 0.3}
    found = design(criterion="A", covariance_constraints=[rule], max_abs_covariance=0.95)
    assert found.covariance.loc["x", "x"] <= 0.3 and found.value > design(criterion="A").value


def test_infeasible_is_told_from_not_found():
    with pytest.raises(optrial.InfeasibleError, match="limit on G"):
        design(limits=[{"criterion": "G", "max": 0.7}])
    with pytest.raises(optrial.InfeasibleError):
        design(constraints=[{"where": "x > 0", "min": 3}, {"where": "x < 0", "min": 3}])
    with pytest.raises(optrial.NoSolutionError, match="may exist") as caught:
        optrial.optimal_design(gaussian(200, 8), 14, max_abs_covariance=1e-5, time_limit=0.5)
    assert not isinstance(caught.value, optrial.InfeasibleError)


def test_nonlinear_and_generalised_models_match_closed_forms():
    doses = {"x": {"min": 0, "max": 10, "levels": 101}}
    decay = optrial.optimal_design(
        factors=doses, mean="a*exp(-b*x)", parameters={"a": 1, "b": 0.5}, runs=2
    )
    assert decay.table["x"].tolist() == [0, 2]
    counts = optrial.optimal_design(
        factors=doses, model="x", family="poisson", parameters=[0, -0.5], runs=2
    )
    assert counts.table["x"].tolist() == [0, 4]
    settings = {
        "factors": {"x": {"min": -3, "max": 3, "levels": 601}},
        "family": "binomial",
        "runs": 2,
    }
    logit = optrial.optimal_design(model="x", parameters={"Intercept": 0, "x": 1}, **settings)
    assert logit.table["x"].abs().tolist() == pytest.approx([1.5434] * 2, abs=0.01)
    assert optrial.optimal_design(
        mean="expit(a + b*x)", parameters={"a": 0, "b": 1}, **settings
    ).value == pytest.approx(logit.value)


def test_derivatives_are_exact_even_at_dose_zero():
    x = np.array([0.0, 1, 3])
    found = optrial.optimal_design(
        pd.DataFrame({"x": x}), 3, mean="c + a * x^h", parameters={"c": 0, "a": 2, "h": 1.5}
    )
    slopes = np.column_stack([np.ones(3), x**1.5, 2 * x**1.5 * np.log(np.maximum(x, 1))])
    assert found.covariance.to_numpy() == pytest.approx(
        np.linalg.inv(slopes.T @ slopes), rel=1e-11, abs=1e-12
    )


def test_scale_does_not_change_an_invariant_criterion_but_warns_for_a():
    settings = {"model": "a * b + I(a**2) + I(b**2)", "runs": 8}
    raw = {
        "a": {"min": 2000, "max": 2020, "levels": 5},
        "b": {"min": 0.010, "max": 0.012, "levels": 3},
    }
    values = [
        optrial.optimal_design(factors=raw, criterion="I", coded=coded, **settings).value
        for coded in (False, True)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-7)
    with pytest.warns(UserWarning, match="coded"):
        optrial.optimal_design(factors=raw, criterion="A", **settings)


def test_a_mixture_gets_the_simplex_lattice():
    third = {"min": 0, "max": 1, "levels": 11}
    settings = {"factors": dict.fromkeys("abc", third), "where": "a + b + c == 1", "runs": 6}
    found = optrial.optimal_design(model="0 + (a + b + c)**2", **settings)
    assert found.candidates == 66 and set(found.table[["a", "b", "c"]].to_numpy().ravel()) == {
        0,
        0.5,
        1,
    }
    with pytest.raises(
        optrial.InputError, match=r"candidates cannot.*c is confounded with Intercept, a, b"
    ):
        optrial.optimal_design(model="a + b + c", **settings)


def test_an_existing_design_is_evaluated_or_augmented():
    made = pd.DataFrame({"x": [-0.9, 0.123, 0.123, 1.0]})
    rows = np.vander(made["x"], 3)
    for criterion, value in {
        "A": np.trace(np.linalg.inv(rows.T @ rows)),
        "D": -np.linalg.slogdet(rows.T @ rows)[1],
    }.items():
        found = design(fixed_runs=made, runs=4, criterion=criterion)
        assert found.value == pytest.approx(value) and sorted(found.table["count"]) == [1, 1, 2]
    more = design(fixed_runs=made, runs=6, criterion="A", max_replicates=1)
    options = (
        np.vander([*made["x"], *pair], 3)
        for pair in itertools.combinations(np.linspace(-1, 1, 31)[:-1], 2)
    )
    assert more.value == pytest.approx(min(np.trace(np.linalg.inv(f.T @ f)) for f in options))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 2}, "number of runs is the cause"),
        ({"fixed_runs": pd.DataFrame({"x": [1, 1, 1, 1]})}, "at least 6"),
        ({"runs": 40, "max_replicates": 1}, "max_replicates"),
        ({"method": "milp"}, "`method: milp` cannot go with criterion D"),
        (
            {"method": "milp", "criterion": "c", "contrasts": [0, 1, 0]},
            "cannot express criterion c",
        ),
        ({"method": "misocp", "criterion": "G"}, "A and I"),
        ({"criterion": "c", "contrasts": {"y": 1}}, "no term `y`"),
        ({"model": "log(x)"}, "not a finite number"),
        ({"where": "x < 9**9**9 - 9**9**9"}, "not a finite number"),
        ({"constraints": [{"sum": "9**9**9", "max": 1}]}, "not a finite number"),
        (
            {
                "factors": {name: {"min": 0, "max": 1, "levels": 10} for name in "abcdefghijkx"},
                "method": "milp",
                "criterion": "A",
            },
            "1,000,000,000,000 points",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(optrial.InputError, match=message):
        design(**changes)


@pytest.mark.skipif(mosek_obstacle() is None, reason="MOSEK is licensed here")
def test_mosek_by_name_says_what_is_missing():
    with pytest.raises(optrial.InputError, match="licence"):
        design(criterion="A", method="milp", solver="mosek")


def test_a_result_is_frozen_and_displays_safely():
    found = optrial.optimal_design(
        pd.DataFrame({"x": [0, 1, 2], "note": ["<b>", "b", "c"]}), 2, model="x"
    )
    assert found.counts.tolist() == [1, 0, 1]
    assert "proven" in repr(found) and "&lt;b&gt;" in found._repr_html_()
    with pytest.raises(AttributeError):
        found.value = 0


def test_a_prohibitive_cost_does_not_loosen_the_budget():
    points = pd.DataFrame({"x": np.linspace(-1, 1, 7), "cost": [6, 4, 2, 1e10, 2, 4, 6]})
    found = optrial.optimal_design(points, 3, model="x", constraints=[{"sum": "cost", "max": 13.5}])
    assert found.status == "optimal" and found.counts @ points["cost"] <= 13.5


def test_doses_over_many_decades_are_neither_called_infeasible_nor_singular():
    doses = {"x": [0, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]}
    cubic = {"factors": doses, "model": "x + I(x**2) + I(x**3)"}
    cheap = optrial.optimal_design(runs=4, constraints=[{"sum": "x", "max": 15}], **cubic)
    assert cheap.table["x"].tolist() == [0, 1, 3, 10]
    control = optrial.optimal_design(runs=5, criterion="c", contrasts={"Intercept": 1}, **cubic)
    assert control.status == "optimal" and len(control.table) >= 4


def test_fixed_runs_may_use_up_a_budget_exactly():
    found = optrial.optimal_design(
        factors={"dose": [0, 0.1, 0.2]},
        model="dose",
        runs=4,
        fixed_runs=pd.DataFrame({"dose": [0.1, 0.2]}),
        constraints=[{"sum": "dose", "max": 0.3}],
    )
    assert found.counts.tolist() == [2, 1, 1] and found.value == pytest.approx(-np.log(0.11))


def test_a_cost_that_is_zero_but_for_rounding_bars_nothing():
    points = pd.DataFrame({"a": [0.1, 0.2, 0.3], "b": [0.2, 0.1, 0.3]})
    rule = {"sum": "a + b - 0.3", "max": 0}
    assert optrial.optimal_design(points, 2, model="a", constraints=[rule]).counts[2] == 0


def test_a_singular_design_does_not_refute_a_proof_on_uncoded_factors():
    found = optrial.optimal_design(
        factors={"a": [200, 201, 202], "b": [-2, -1, 0, 1, 2]},
        model="a*b + I(a**2)",
        runs=6,
        max_replicates=1,
        criterion="c",
        contrasts={"a:b": 1},
    )
    assert (found.status, found.value) == ("optimal", pytest.approx(0.06009615385))


@pytest.mark.parametrize("most", [0.666666665, 0.666666666, 0.6666666665])
def test_a_constraint_that_is_missed_by_a_hair_still_gives_a_proof(most):
    rule = {"sum": "x**2/3", "max": most}
    found = optrial.optimal_design(factors={"x": [-1, 0, 1]}, model="x", runs=2, constraints=[rule])
    assert found.status == "optimal" and (found.table["x"] ** 2 / 3).sum() <= most + 2e-9


def exact_variances(levels):
    """Of a quadratic through three points, from its Lagrange polynomials."""
    total = [Fraction(0)] * 3
    for a, b, c in (levels, levels[1:] + levels[:1], levels[2:] + levels[:2]):
        terms = [Fraction(top, (a - b) * (a - c)) for top in (b * c, -b - c, 1)]
        total = [old + term**2 for old, term in zip(total, terms, strict=True)]
    return total


@pytest.mark.parametrize("far", [10**4, 10**5, 10**6])
def test_one_far_candidate_hides_no_design_among_the_others(far):
    levels = (0, 3, 4, 5, 7, far)
    settings = {"factors": {"x": levels}, "model": "x + I(x**2)", "runs": 3, "criterion": "A"}
    values = {design: exact_variances(design) for design in itertools.combinations(levels, 3)}
    best = float(min(map(sum, values.values())))
    assert optrial.optimal_design(**settings).value == pytest.approx(best, rel=1e-6)
    near = values[0, 3, 7]
    rule = {"entries": [{"row": "x", "col": "x"}], "equals": float(near[1])}
    for how in ({"fixed_runs": pd.DataFrame({"x": [0, 3, 7]})}, {"covariance_constraints": [rule]}):
        assert optrial.optimal_design(**settings, **how).value == pytest.approx(float(sum(near)))


def test_the_milp_refuses_numbers_that_its_solver_cannot_hold():
    years = {"factors": {"x": list(range(2011, 2018))}, "model": "x + I(x**2)", "runs": 3}
    with pytest.raises(optrial.InputError, match="coded: true"):
        optrial.optimal_design(**years, criterion="A", method="milp")
