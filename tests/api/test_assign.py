import numpy as np
import pandas as pd
import pytest
from support import gaussian, households, warned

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
    settings |= {"aim": "variation", "draws": 300, "relaxations": []}
    with pytest.warns(UserWarning, match=r"error of the average effect is about [12]\.\d\d times"):
        found = optrial.partition(households(100), model=MODEL, **settings)
    shares = found.draws["id"].value_counts() / 300
    assert len(shares) == 100 and least <= shares.min() and shares.max() <= 1 - least + 1e-12


def test_rare_categories_and_an_odd_count_just_work():
    units = gaussian(61, 1).assign(school=[f"s{k // 2}" for k in range(40)] + ["big"] * 21)
    table = optrial.partition(units, relaxations=[]).table
    assert (table.groupby("school")["treated"].nunique() == 2).all()


def test_constant_and_collinear_columns_are_dropped_with_a_warning():
    units = households(20).assign(one=1, dollars=lambda t: 1000 * t["income"])
    with pytest.warns(UserWarning, match="was dropped"):
        found = optrial.partition(units, model="age + one + income + dollars")
    assert found.value == pytest.approx(optrial.partition(units, model="age + income").value)
    assert "one was dropped" in found.warnings[0] and "collinear with income" in found.warnings[1]


def test_missing_values_follow_the_setting():
    units = households(20)
    units.loc[[3, 7], "income"] = np.nan
    with pytest.raises(optrial.InputError, match="`income` is missing in rows 3, 7"):
        optrial.partition(units, model="income")
    with pytest.warns(UserWarning, match="left out"):
        dropped = optrial.partition(units, model="income", missing="drop")
    assert dropped.table["treated"].isna().tolist() == units["income"].isna().tolist()
    with pytest.warns(UserWarning, match="indicator was added"):
        filled = optrial.partition(units, model="income", missing="indicate")
    assert filled.treated[[3, 7]].sum() == 1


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


@pytest.mark.parametrize(
    ("x", "settled", "value"),
    [
        ([0, 1, 2, 3, 4, 5, 10**6, 10**6], [None] * 6 + [1, 1], 33.23681818),
        ([0, 1, 2, 3, 4, 5, 6, 10**5], [0] + [None] * 7, 28.76879412),
        ([1, 2, 1, 2], [1, 1, 0, 0], 0.0),
    ],
)
def test_outliers_and_perfect_balance_are_solved(x, settled, value):
    units = pd.DataFrame({"x": x, "settled": settled})
    found = optrial.partition(units, model="x", assigned="settled")
    assert (found.status, found.value) == ("optimal", pytest.approx(value, abs=1e-7))


def test_a_mistyped_income_among_many_units_does_not_stop_the_search():
    units = households(80)
    units.loc[5, "income"] = 1e11
    best, chance = (
        optrial.partition(units, model=MODEL, relaxations=[], method=method)
        for method in ("auto", "pivotal")
    )
    assert best.bound > best.value > chance.value


def test_a_site_that_treats_nobody_cannot_be_in_the_model_at_any_size():
    units = households(200).assign(site=np.repeat(["a", "b"], 100))
    with pytest.raises(optrial.InfeasibleError):
        optrial.partition(units, model="age + site", strata="site", treated={"a": 0, "b": 50})


def schools(sizes):
    return gaussian(sum(sizes), 1).assign(school=np.repeat(np.arange(len(sizes)), sizes))


@pytest.mark.parametrize(("sizes", "share"), [([5] * 20, 0.1), ([1, 2, 3, 7, 11] * 3, 0.27)])
def test_a_share_holds_in_total_and_rounds_at_random_in_draws(sizes, share):
    units, total = schools(sizes), share * sum(sizes)
    settings = {"model": "x1", "strata": "school", "treated_share": share, "relaxations": []}
    assert abs(optrial.partition(units, **settings).treated.sum() - total) < 1 - 1e-9
    draws = optrial.partition(units, draws=1000, **settings).draws
    counts = pd.crosstab(draws["draw"], units["school"].to_numpy()[draws["id"].astype(int)])
    assert (abs(counts - share * np.array(sizes)) < 1).all(axis=None)
    assert counts.mean().to_numpy() == pytest.approx(share * np.array(sizes), abs=0.06)
    assert (abs(counts.sum(axis=1) - total) < 1 - 1e-9).all()
    assert counts.sum(axis=1).mean() == pytest.approx(total, abs=0.06)


def test_a_share_is_of_the_units_being_assigned():
    units = schools([30]).assign(arm=[1] * 10 + [None] * 20)
    with pytest.warns(UserWarning, match="applies to the 20 that are being assigned"):
        found = optrial.partition(units, model="x1", assigned="arm", treated_share=0.25)
    assert found.treated[10:].sum() == 5


@pytest.mark.parametrize(
    ("ids", "message"),
    [([*range(11), 3], "'3' is a duplicate"), ([*"abcdefghijk", None], "missing in row 11")],
)
def test_a_default_id_that_repeats_or_is_blank_is_refused(ids, message):
    units = gaussian(12, 1).assign(id=ids)
    with pytest.raises(optrial.InputError, match=message):
        optrial.partition(units, model="x1")
    with pytest.raises(optrial.InputError, match=message):
        optrial.variance_bound(units, {"treated": 6})


@pytest.mark.parametrize(
    "ids",
    [
        ["aB", "Ab", "ab", "AB"],
        ["1.0", "1.1", "1.10", "1e3"],
        ["+41", "41", "NA", "2024-01-31"],
        [5, 6, 7, 8],
    ],
)
def test_ids_come_back_as_they_were_typed(ids):
    found = optrial.partition(gaussian(4, 1).assign(id=ids), model="1")
    assert found.table["id"].tolist() == ids


def test_a_column_called_id_may_name_the_clusters():
    units = gaussian(16, 1).assign(id=np.arange(16) // 2)
    with pytest.warns(UserWarning, match="id_input"):
        table = optrial.partition(units, model="x1", clusters="id").table
    assert (table.groupby("id_input")["treated"].nunique() == 1).all()


def test_a_high_floor_on_the_probabilities_keeps_the_rounded_counts():
    settings = {"strata": "school", "treated_share": 0.25, "min_probability": 0.2, "draws": 400}
    with pytest.warns(UserWarning, match="aim: variation"):
        found = optrial.partition(
            schools([5, 8, 5, 5, 8, 8, 8]), model="x1", relaxations=[], aim="variation", **settings
        )
    assert found.table["probability"].min() >= 0.2


def test_a_budget_below_the_share_is_spread_over_every_stratum():
    settings = {"strata": "school", "treated_share": 0.1, "max_treated": 10, "draws": 400}
    with pytest.warns(UserWarning, match="lowered to fit"):
        found = optrial.partition(
            schools([50, 50] + [5] * 10), model="x1", relaxations=[], **settings
        )
    shares = found.table.groupby("school")["probability"].mean()
    assert shares.to_numpy() == pytest.approx(1 / 15, abs=0.02) and found.treated.sum() == 10


@pytest.mark.parametrize(
    "settings",
    [{"arms": ["a", "b", "c"]}, {"clusters": "home"}, {"assigned": "earlier"}],
    ids=str,
)
def test_blanks_that_cannot_be_in_every_arm_get_no_indicator(settings):
    age = households(24)["age"].to_numpy(float)
    units = pd.DataFrame({"age": age, "home": np.arange(24) // 2, "earlier": np.nan})
    units.loc[:1, ["age", "earlier"]] = np.nan, 1
    with warned("filled with the mean", maybe=["not every arm can have it"]):
        found = optrial.partition(units, model="age", missing="indicate", time_limit=1, **settings)
    filled = optrial.partition(
        units.fillna({"age": age[2:].mean()}), model="age", time_limit=1, **settings
    )
    assert found.value == pytest.approx(filled.value, abs=1e-3)
