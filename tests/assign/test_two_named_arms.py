"""Two named arms have everything that `treated` has, checked against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import command, gaussian, households, warned

import optrial
from optrial.assign.core.many_arms import search

NAMES = ["usual", "letter"]


def values_of(x, on):
    """The D-criterion of each row of `on`, for an intercept and one covariate."""
    sums = [(arm.sum(axis=1), arm @ x, arm @ x**2) for arm in (on * 1.0, 1.0 - on)]
    with np.errstate(divide="ignore"):
        return sum(np.log(np.maximum(n * square - total**2, 0)) for n, total, square in sums)


def best_of_size(x, size):
    """The optimum over every split with `size` units in one arm, from the sums of two halves."""
    moments = np.column_stack([np.ones(len(x)), x, x**2])
    left, right = (
        np.array(list(itertools.product([0, 1], repeat=len(half)))) @ half
        for half in np.array_split(moments, 2)
    )
    best = 0.0
    for count in np.unique(left[:, 0]):
        partners = right[right[:, 0] == size - count]
        for row in left[left[:, 0] == count]:
            arms = np.array([row + partners, moments.sum(axis=0) - row - partners])
            products = (arms[..., 0] * arms[..., 2] - arms[..., 1] ** 2).prod(axis=0)
            best = products.max(initial=best)
    return np.log(best)


@pytest.mark.parametrize(
    ("settings", "allowed"),
    [
        ({"treated": 4}, lambda a, b: a + b == 4),
        ({"max_treated": 3}, lambda a, b: a + b <= 3),
        ({"treated_share": 0.25}, lambda a, b: a + b == 3),
        ({"strata": "site", "treated": {"a": 1, "b": 4}}, lambda a, b: (a == 1) & (b == 4)),
        ({"relaxations": ["semidefinite"], "branches": 2}, lambda a, b: a + b == 6),
        ({"method": "row_generation"}, lambda a, b: a + b == 6),
        ({"method": "improved_row_generation", "treated": 5}, lambda a, b: a + b == 5),
    ],
)
def test_counts_and_two_arm_methods_reach_the_enumerated_optimum(settings, allowed):
    units = gaussian(12, 1).assign(site=np.repeat(["a", "b"], 6), before=["letter"] + [None] * 11)
    preassigned = "treated" in settings
    settings = settings | ({"assigned": "before"} if preassigned else {})
    found = optrial.partition(units, model="x1", arms=NAMES, **settings)
    table = np.array(list(itertools.product([1, 0], repeat=12)))
    table = table[allowed(table[:, :6].sum(axis=1), table[:, 6:].sum(axis=1))]
    table = table[table[:, 0] >= preassigned]
    values = values_of(units["x1"].to_numpy(), table)
    (row,) = np.flatnonzero((table == (found.table["arm"] == "letter").to_numpy()).all(axis=1))
    assert found.value == pytest.approx(values[row])
    assert found.value == pytest.approx(values.max(), abs=1e-5)
    assert found.gap < 1e-3 and min(found.bounds.values()) >= values.max() - 1e-9


@pytest.mark.parametrize("count", [23, 28])
def test_up_to_28_units_are_proven_optimal(count):
    units = gaussian(count, 1) ** 3
    found = optrial.partition(units, arms=NAMES)
    assert (found.status, found.bound_source) == ("optimal", "enumeration")
    assert found.value == pytest.approx(best_of_size(units["x1"].to_numpy(), count // 2), abs=1e-6)


def test_the_proof_keeps_the_seeded_split_and_gives_its_exact_gap(monkeypatch):
    poor = np.arange(24, dtype=np.int8) % 2
    monkeypatch.setattr(search, "_search", lambda *arguments: poor)
    units = gaussian(24, 1) ** 3
    best = best_of_size(units["x1"].to_numpy(), 12)
    found = optrial.partition(units, arms=NAMES)
    assert (found.treated == poor).all() and found.status == "feasible"
    assert found.bound == pytest.approx(best, abs=1e-6)
    advised = optrial.partition(units, arms=NAMES, relaxations=["semidefinite"])
    assert advised.status == "optimal" and advised.value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"max_treated": 10, "method": "pivotal"},
        {"treated_share": 0.3, "strata": "married", "draws": 200},
        {"treated": 12, "draws": 200, "aim": "variation", "min_probability": 0.1},
    ],
)
def test_with_a_count_the_names_change_nothing_else(settings):
    settings = settings | {"model": "age + income", "relaxations": [], "seed": 4}
    with warned(maybe=["aim: variation", "are distinct"]):
        named = optrial.partition(households(40), arms=NAMES, **settings)
        plain = optrial.partition(households(40), **settings)
    assert named.table["arm"].tolist() == [NAMES[arm] for arm in plain.table["treated"]]
    assert (named.value, named.bounds) == (plain.value, plain.bounds)
    assert np.array_equal(named._table_of_draws, plain._table_of_draws)


@pytest.mark.parametrize("settings", [{"min_probability": 0.3}, {"aim": "variation"}])
def test_two_arm_draws_keep_the_arms_sizes(settings):
    with warned(maybe=["aim: variation", "are distinct"]):
        found = optrial.partition(gaussian(30, 2), arms={"a": 2, "b": 1}, draws=300, **settings)
    assert (found.draws.groupby("draw").size() == 10).all()
    assert found.draws["id"].value_counts().min() >= 300 * settings.get("min_probability", 0.02)


@pytest.mark.parametrize("randomizer", [{"draws": 400}, {"block_sizes": [4], "model": "1"}])
def test_a_rolling_trial_with_a_share_is_verified_and_analysed(folder, no_plots, randomizer):
    assign = {"units": "units.csv", "id": "household", "model": "age", "keep_earlier": True}
    assign |= {"arms": NAMES, "treated_share": 0.25, "relaxations": []} | randomizer
    before = []
    for count in (32, 48):
        households(count).to_csv("units.csv", index=False)
        table = pd.read_csv(optrial.run({"assign": assign}).out / "assignment.csv")
        assert table["arm"].tolist()[: len(before)] == before
        assert (table["arm"] == "letter").sum() == count // 4
        before = table["arm"].tolist()
    y = table["age"] / 100 + 5 * (table["arm"] == "letter")
    table.assign(y=y)[["household", "arm", "y"]].to_csv("y.csv", index=False)
    variance = {"outcomes": "y.csv", "treatment": "arm", "outcome": "y"}
    done = optrial.run({"assign": assign, "variance": variance})
    assert done.result["variance"]["estimate"] == pytest.approx(5, abs=0.2)
    assert "Verified." in command("verify").stdout
