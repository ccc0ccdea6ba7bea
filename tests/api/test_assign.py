import numpy as np
import pandas as pd
import pytest
from support import gaussian, households

import optrial

MODEL = "age + income + married + has_ira"


def test_24_units_are_proven_optimal():
    found = optrial.partition(gaussian(24, 6).to_numpy())
    assert (found.status, found.bound_source) == ("optimal", "enumeration")


def test_value_leverage_and_predictive_variance_are_as_defined():
    x = gaussian(31, 3).to_numpy()
    found = optrial.partition(x, max_treated=9)
    arms = [rows.T @ rows for rows in (x[found.treated], x[~found.treated])]
    assert found.treated.sum() == 9 and found.value == pytest.approx(
        np.linalg.slogdet(arms)[1].sum()
    )
    signed = np.hstack([x * (2 * found.treated[:, None] - 1), x])
    effects = 4 * np.diag(x @ np.linalg.inv(signed.T @ signed)[:3, :3] @ x.T)
    assert found.diagnostics["predictive_variance"].to_numpy() == pytest.approx(effects)
    assert found.diagnostics["leverage"].to_numpy() == pytest.approx(np.diag(x @ np.linalg.pinv(x)))


def test_strata_clusters_and_earlier_units_are_respected():
    units = households(60).assign(site=np.repeat(["a", "b", "c"], 20), home=np.arange(60) // 2)
    units["arm"] = ["yes", "yes", "no", "no"] + [None] * 56
    settings = {
        "strata": "site",
        "clusters": "home",
        "assigned": "arm",
        "treated": {"a": 3, "b": 5, "c": 7},
    }
    table = optrial.partition(units, model=MODEL, **settings).table
    assert table.groupby("site")["treated"].sum().tolist() == [6, 10, 14]
    assert (table.groupby("home")["treated"].nunique() == 1).all()
    assert table["treated"].head(4).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("method", ["coin_flip", "pivotal"])
def test_randomized_benchmarks_keep_to_the_budget(method):
    found = optrial.partition(
        households(60), model=MODEL, max_treated=20, method=method, branches=0
    )
    assert (
        20 - 15 * (method == "coin_flip") <= found.treated.sum() <= 20 and found.value < found.bound
    )


def test_draws_at_equal_arms_are_efficient_fair_and_independent_of_the_clock():
    settings = {"model": MODEL, "treated": 50, "draws": 400, "relaxations": []}
    found, hurried = (
        optrial.partition(households(100), time_limit=limit, **settings) for limit in (60, 1e-6)
    )
    assert found._result["draws"]["efficiency"] > 0.99 > found._result["draws"]["random_efficiency"]
    assert (found.table["probability"] == 0.5).all()
    pd.testing.assert_frame_equal(found.draws, hurried.draws)
    assert (found.treated == hurried.treated).all()


@pytest.mark.parametrize(
    ("settings", "least"),
    [({"max_treated": 12}, 0.02), ({"treated": 90, "min_probability": 0.05}, 0.05)],
)
def test_draws_under_a_budget_leave_every_unit_a_chance_of_each_arm(settings, least):
    found = optrial.partition(households(100), model=MODEL, draws=300, relaxations=[], **settings)
    shares = found.draws["id"].value_counts() / 300
    assert len(shares) == 100 and least <= shares.min() and shares.max() <= 1 - least + 1e-12


def test_rare_categories_and_an_odd_count_just_work():
    units = gaussian(61, 1).assign(school=[f"s{k // 2}" for k in range(40)] + ["big"] * 21)
    table = optrial.partition(units, relaxations=[]).table
    assert (table.groupby("school")["treated"].nunique() == 2).all()


def test_constant_and_collinear_columns_are_dropped_with_a_warning():
    units = households(20).assign(one=1, dollars=lambda t: 1000 * t["income"])
    found = optrial.partition(units, model="age + one + income + dollars")
    assert found.value == pytest.approx(optrial.partition(units, model="age + income").value)
    assert "one was dropped" in found.warnings[0] and "collinear with income" in found.warnings[1]


def test_missing_values_follow_the_setting():
    units = households(20)
    units.loc[[3, 7], "income"] = np.nan
    with pytest.raises(optrial.InputError, match="`income` is missing in rows 3, 7"):
        optrial.partition(units, model="income")
    dropped = optrial.partition(units, model="income", missing="drop")
    assert dropped.table["treated"].isna().tolist() == units["income"].isna().tolist()
    assert optrial.partition(units, model="income", missing="indicate").treated[[3, 7]].sum() == 1


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        (
            {"region": ["island"] + ["main"] * 19},
            {"model": "region"},
            "category 'island' of `region`",
        ),
        ({"flag": [1] + [0] * 19}, {"model": "flag"}, "flag occurs only in unit 0"),
        ({"household": "same"}, {"model": "age", "id": "household"}, "'same' is a duplicate"),
        ({}, {"model": "age + income", "max_treated": 2}, r"max_treated.*at least 3"),
        ({}, {"model": "age + income", "treated": 19}, "at most 1 units untreated"),
        ({}, {"model": "incom"}, "Did you mean 'income'"),
    ],
)
def test_refusals(columns, settings, message):
    with pytest.raises(optrial.InputError, match=message):
        optrial.partition(households(20).assign(**columns), **settings)


def test_an_id_used_as_a_category_is_refused_before_allocating():
    units = pd.DataFrame({"person": [f"p{k}" for k in range(100_000)]})
    with pytest.raises(optrial.InputError, match="`person` has 100,000 categories"):
        optrial.partition(units)
