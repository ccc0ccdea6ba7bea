"""Nothing feasible is refused: runs at one setting, batches under budgets, and poor guesses."""

import itertools

import numpy as np
import pandas as pd
import pytest
from crossed_designs import shorten_searches
from support import warned

import optrial
from optrial.errors import InfeasibleError, InputError, NoSolutionError

RANGES = {"x": {"min": 0, "max": 10}, "y": {"min": 0, "max": 1}}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    shorten_searches(monkeypatch)


def each_run(found):
    return found.table.loc[found.table.index.repeat(found.table["count"])].drop(columns="count")


@pytest.mark.parametrize(
    ("rule", "setting"),
    [
        ({"where": "x == 3.14159", "min": 1}, 3.14159),
        ({"where": "x != 3.14159", "max": 3}, 3.14159),
        ({"where": "x in [3.14159, 12]", "equals": 1}, 3.14159),
        ({"where": "x**2 == 2", "min": 1}, 2**0.5),
    ],
)
def test_a_run_goes_to_the_one_setting_that_a_constraint_names(rule, setting):
    found = optrial.optimal_design(
        factors={"x": RANGES["x"]}, model="x", runs=4, constraints=[rule]
    )
    assert found.value == pytest.approx(-np.log(16 * np.var([0, setting, 10, 10])), abs=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "x + y"},
        {"model": "x + y", "blocks": {"count": 4}, "hard_to_change": "x"},
        {"mean": "a * exp(-k * x) + y", "parameters": {"a": 1, "k": {"min": 0.1, "max": 0.3}}},
    ],
)
def test_runs_can_count_for_two_such_constraints_at_once(settings):
    rules = [{"where": "x == 3.14159", "min": 2}, {"where": "y == 0.12345", "min": 7}]
    runs = each_run(optrial.optimal_design(factors=RANGES, runs=8, constraints=rules, **settings))
    assert (runs["x"] == 3.14159).sum() >= 2 and (runs["y"] == 0.12345).sum() >= 7


def test_an_exact_total_is_met_under_a_criterion_that_is_not_smooth():
    rule = {"sum": "x", "equals": 10 * np.pi / 2}
    found = optrial.optimal_design(
        factors=RANGES, model="x + y", runs=3, criterion="MV", constraints=[rule]
    )
    assert each_run(found)["x"].sum() == pytest.approx(rule["equals"], rel=1e-8)


def test_a_budget_may_leave_only_a_sliver_of_the_range():
    found = optrial.optimal_design(
        factors={"x": {"min": 0, "max": 1e9}},
        model="x",
        runs=3,
        constraints=[{"sum": "x", "max": 3}],
    )
    assert found.value == pytest.approx(-np.log(18), abs=1e-3)


def test_a_grid_without_the_setting_proves_nothing_about_the_range():
    with pytest.raises(NoSolutionError, match="may lie between") as caught:
        optrial.optimal_design(
            factors={"x": RANGES["x"]},
            where="x < 0.02",
            model="x",
            runs=4,
            criterion="A",
            method="misocp",
            constraints=[{"where": "x == 0.00314159", "min": 1}],
        )
    assert not isinstance(caught.value, InfeasibleError)


def test_a_batch_takes_the_least_beyond_its_share_that_estimates_the_model():
    with warned("more than its share"):
        found = optrial.optimal_design(
            factors={"x": [0, 1, 2, 3]},
            model="x + I(x**2)",
            runs=12,
            batch=3,
            constraints=[{"sum": "x", "max": 7}],
        )
    assert found.table["x"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("seed", range(25))
def test_a_feasible_study_can_be_finished_batch_by_batch(seed):
    """Some design meets every constraint exactly, which leaves the batches no slack."""
    rng = np.random.default_rng(seed)
    study = np.append([0, 1, 2], rng.choice(4, 7, p=rng.dirichlet(np.ones(4))))
    rules = [{"sum": "1 + x**2", "max": int((1 + study**2).sum())}]
    for level in rng.choice(4, rng.integers(4), replace=False):
        side = str(rng.choice(["min", "max", "equals"]))
        rules.append({"where": f"x == {level}", side: int((study == level).sum())})
    settings = {"factors": {"x": [0, 1, 2, 3]}, "model": "x + I(x**2)", "constraints": rules}
    batch = int(rng.integers(3, 6))
    runs = None
    while runs is None or len(runs) < 10:
        with warned(maybe=["more than its share"]):
            runs = each_run(
                optrial.optimal_design(runs=10, batch=batch, fixed_runs=runs, **settings)
            )
    for rule in rules:
        total = runs.eval(rule.get("sum") or rule["where"]).sum()
        assert rule.get("min", 0) <= total <= rule.get("max", np.inf)
        assert total == rule.get("equals", total)


def test_a_study_that_cannot_be_finished_is_named_in_its_first_batch():
    rules = [{"where": f"x == {level}", "min": 5} for level in range(3)]
    with warned("No way was found to finish"):
        optrial.optimal_design(
            factors={"x": [0, 1, 2]}, model="x", runs=12, batch=3, constraints=rules
        )


def test_a_batch_too_small_for_a_limit_is_not_an_infeasible_study():
    settings = {"factors": {"x": [0, 1]}, "model": "x", "limits": [{"criterion": "G", "max": 0.3}]}
    assert optrial.optimal_design(runs=12, **settings).status == "optimal"
    with pytest.raises(NoSolutionError, match=r"Raise `design\.batch`") as caught:
        optrial.optimal_design(runs=12, batch=3, **settings)
    assert not isinstance(caught.value, InfeasibleError)


@pytest.mark.parametrize(
    ("x", "rate", "rules"),
    list(
        itertools.product(
            [{"min": 0, "max": 320, "levels": 41}, {"min": 0, "max": 320}],
            [1, {"min": 0.9, "max": 1.1}],
            [[], [{"sum": "x", "max": 1e6}]],
        )
    ),
)
def test_poor_guesses_are_named_as_the_cause(x, rate, rules):
    with pytest.raises(InputError, match="Guess values nearer the truth"):
        optrial.optimal_design(
            factors={"x": x},
            mean="a + b * exp(-x * k) + c * exp(-x * m)",
            parameters={"a": 50, "b": 150, "c": -100, "k": rate, "m": 2},
            runs=33,
            fixed_runs=pd.DataFrame({"x": 10.0 * np.arange(33)}),
            constraints=rules,
        )
