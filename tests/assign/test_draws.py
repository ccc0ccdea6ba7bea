"""Draws for the average effect, the interval that credits them, and what they are said to buy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import gaussian, warned

import optrial
from optrial.variance.core.covariance import table_covariance

MODEL = "x1 + x2 + x3"


def drawn(units, draws=1000, **settings):
    settings = {"model": MODEL, "relaxations": [], "time_limit": 0.2} | settings
    found = optrial.partition(units, draws=draws, **settings)
    table = np.zeros((draws, len(units)))
    table[found.draws["draw"], found.draws["id"].astype(int)] = 1
    return found, table


def left_of(table, outcome):
    """Its imbalance's variance, over that under complete randomization."""
    share = table.mean()
    return np.var(table @ outcome) / (share * (1 - share) * len(outcome) * outcome.var(ddof=1))


@pytest.mark.parametrize(("size", "treated"), [(100, 20), (101, 37), (60, 30), (60, 54)])
def test_every_unit_has_the_same_probability_even_an_outlier(size, treated):
    units = gaussian(size, 3)
    units.loc[0] = 30
    _, table = drawn(units, treated=treated)
    assert (table.sum(axis=1) == treated).all()
    assert np.abs(table.mean(axis=0) - treated / size).max() < 1e-3


def test_strata_of_clusters_with_settled_units_keep_their_own_shares():
    site = np.repeat(np.arange(40), np.tile([1, 2, 3, 4], 10))
    units = gaussian(100, 3).assign(site=site, region=site % 3, arm=np.where(site < 3, 1, np.nan))
    counts = {"0": 4, "1": 7, "2": 10}
    _, table = drawn(units, clusters="site", strata="region", treated=counts, assigned="arm")
    expected = np.where(site < 3, 1, np.array([3 / 13, 6 / 12, 9 / 12])[site % 3])
    assert table.mean(axis=0) == pytest.approx(expected, abs=1e-3)
    assert (pd.DataFrame(table.T).groupby(site).nunique() == 1).all(axis=None)


@pytest.mark.parametrize("treated", [50, 25])
def test_they_balance_the_covariates_their_products_and_near_neighbours(treated):
    units = gaussian(100, 3)
    (_, table), (a, b, c) = drawn(units, treated=treated), units.to_numpy().T
    assert left_of(table, a + b) < 0.03 and left_of(table, a * b + c**2) < 0.15
    assert left_of(table, np.sin(2 * a)) < 0.4


def test_they_stay_diverse_on_few_units_and_keep_no_trace_of_their_first_pattern():
    assert len(np.unique(drawn(gaussian(20, 3), treated=10)[1], axis=0)) > 500
    table = drawn(gaussian(500, 3), treated=150)[1]
    assert np.linalg.eigvalsh(np.corrcoef(table.T))[-1] < 1.25 * (1 + 0.5**0.5) ** 2


def test_a_draw_that_cannot_fit_the_model_is_delivered_with_a_warning(folder):
    units = gaussian(40, 1).assign(kind=["a", "a", "b", "b", "c", "c"] + ["usual"] * 34)
    units.to_csv("units.csv", index=False)
    assign = {"units": "units.csv", "model": "x1 + kind", "treated": 6, "draws": 200}
    result = optrial.run({"seed": 1, "assign": assign | {"time_limit": 1}}).result
    assert result["assign"]["value"] is None and "cannot estimate" in result["warnings"][0]
    assert result["assign"]["draws"]["highest_probability"] == 0.15


@pytest.mark.parametrize(
    ("treated", "outcomes", "most"),
    [
        (50, ["x1**2 + x2 * x3 + noise / 2 + 1", "x1**2 + x2 * x3 + noise / 2"], 0.5),
        (25, ["x1**2 + 3 * noise + x2", "x1**2 + noise"], 1.0),
        (75, ["x1 + 2 * noise", "x1 + noise / 2"], 0.9),
    ],
)
def test_the_interval_covers_and_credits_the_balance(treated, outcomes, most):
    units = gaussian(100, 4).rename(columns={"x4": "noise"})
    rehearsal = {"outcomes": outcomes, "draws": 500}
    ours, plain = (
        optrial.variance_bound(units, design, simulate=rehearsal).simulation.iloc[0]
        for design in (drawn(units, treated=treated)[0], {"treated": treated})
    )
    assert ours["coverage"] > 0.925 and ours["width"] < most * plain["width"]


def test_a_table_that_only_multiplies_gives_the_same_interval(monkeypatch):
    units = gaussian(60, 4)
    found, _ = drawn(units, treated=20)

    def effect():
        bound = optrial.variance_bound(units, found, estimator="lin", model="x1")
        return optrial.estimate_effect(bound, found.treated, units["x2"] + units["x4"])

    stored = effect()
    monkeypatch.setattr(table_covariance, "_STORED_UNITS", 0)
    assert effect().interval == pytest.approx(stored.interval, rel=1e-5)


def test_the_forecast_of_plain_randomization_is_the_textbooks():
    row = optrial.variance_bound(100, {"treated": 20}, planning={"power": 0.9}).forecast.iloc[0]
    assert (row["std_error"], row["equivalent_units"]) == pytest.approx((0.25, 100))
    multiple = stats.t.ppf([0.975, 0.9], 0.0625**2 / (0.05**2 / 19 + 0.0125**2 / 79)).sum()
    assert row["detectable_effect"] == pytest.approx(0.25 * multiple)
    units = pd.DataFrame({"site": np.arange(100) // 5})
    clustered = optrial.variance_bound(units, {"clusters": "site", "treated": 10}).forecast
    assert clustered["equivalent_units"][0] == pytest.approx(100 / (1 + 4 * 0.1))


def test_the_forecast_of_draws_comes_true():
    units = gaussian(100, 3)
    found, table = drawn(units, treated=30, planning={"explained": [0.6]})
    rng, x = np.random.default_rng(1), (units / units.std()).to_numpy()
    y = np.sqrt(0.2) * x @ rng.normal(size=(3, 300)) + np.sqrt(0.4) * rng.normal(size=(100, 300))
    error = np.std((table / 30 - (1 - table) / 70) @ y)
    assert found.forecast["std_error"][0] == pytest.approx(error, rel=0.02)
    assert "explain 60%" in repr(found) and 230 < found.forecast["equivalent_units"][0] < 250


@pytest.mark.parametrize(
    ("variance", "reason"),
    [
        ({"randomization": {"clusters": "site", "treated": 2}}, "only 10 different assignments"),
        ({"randomization": {"clusters": "town", "treated": 6}}, "a few large clusters"),
        ({"randomization": {"kind": "bernoulli", "probability": "p"}}, "extreme weights"),
        (
            {
                "randomization": {"treated": 10},
                "simulate": {"outcomes": ["exp(3 * x1)", "0"], "draws": 200},
            },
            "covered the true effect in only",
        ),
    ],
)
def test_the_summary_begins_with_why_the_interval_cannot_be_trusted(folder, variance, reason):
    units = gaussian(50, 1).assign(site=np.arange(50) // 10, p=[0.011] * 10 + [0.5] * 40)
    units.assign(town=np.arange(50).clip(max=11)).to_csv("units.csv", index=False)
    with warned():
        done = optrial.run({"variance": variance | {"units": "units.csv"}})
    first = repr(done).splitlines()[0]
    assert first.startswith("caution") and reason in first
    assert "Do not trust" in (done.out / "report.html").read_text()
