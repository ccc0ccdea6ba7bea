"""Intervals that hold at every look, and the warning for a schedule that peeks without a plan."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import warned, write_spec

import optrial
from optrial.variance.core.inference.intervals import Confidence

RNG = np.random.default_rng(0)
UNITS = pd.DataFrame({"z": np.arange(120) % 2, "late": np.arange(120) >= 90})
UNITS["y"] = RNG.normal(size=120) + UNITS["z"]
BOUND = optrial.variance_bound(UNITS, {"treated": 60})


def multiple(row):
    return (row["high"] - row["estimate"]) / row["std_error"]


def quantile(fraction, df):
    return stats.t.isf(stats.norm.sf(2.241403 / np.sqrt(fraction)), df)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_random_walks_ever_cross_the_boundary_as_often_as_the_level_says(level):
    steps = np.arange(1, 1001)
    walks = RNG.normal(size=(8000, 1000)).cumsum(axis=1)
    limits = [Confidence(level, step / 1000).critical_value(np.inf) for step in steps]
    crossed = (np.abs(walks) / np.sqrt(steps) > limits).any(axis=1)
    assert crossed.mean() == pytest.approx(1 - level, rel=0.15)


@pytest.mark.parametrize("fraction", [1e-6, 0.02, 0.3, 1])
@pytest.mark.parametrize("df", [3, 50, np.inf])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(fraction, df):
    confidence = Confidence(0.95, fraction)
    reach = confidence.critical_value(df)
    assert confidence.p_value(reach * 0.99, 1, df) > 0.05 > confidence.p_value(reach * 1.01, 1, df)


def test_a_look_counts_outcomes_and_not_enrolment_and_a_subgroup_counts_its_own():
    y = UNITS["y"].mask(UNITS.index >= 100)
    with warned("are missing"):
        found = optrial.estimate_effect(
            BOUND, "z", y, missing_outcomes="drop", planned_units=400, by="late"
        )
    everyone, early, _ = found.effects.to_dict("records")
    assert multiple(everyone) == pytest.approx(quantile(100 / 400, everyone["df"]))
    assert multiple(early) == pytest.approx(quantile(90 / 390, early["df"]))
    assert found.effects["p_randomization"].isna().all()
    assert (found.effects["p_holm"] >= found.effects["p_value"]).all()
    assert "100 of the 400 planned outcomes" in str(found) and "keep changing" in str(found)


def test_times_count_their_events_and_censoring_holds_back_survival():
    time, end = RNG.exponential(size=120), 3 * RNG.random(120)
    keys = {"event": time < end, "horizon": 1, "planned_events": 200}
    rows = optrial.estimate_effect(BOUND, "z", np.minimum(time, end), **keys).effects
    hazard, survival, _ = rows.to_dict("records")
    expected = quantile(np.sum(time < end) / 200, hazard["df"])
    assert np.log(hazard["high"] / hazard["estimate"]) / hazard["std_error"] == pytest.approx(
        expected
    )
    assert 1.05 * expected < multiple(survival) < 1.3 * expected


def test_past_the_plan_the_guarantee_has_ended():
    with warned("guarantee over repeated looks has ended"):
        found = optrial.estimate_effect(BOUND, "z", "y", planned_units=100)
    assert multiple(found.effects.iloc[0]) == pytest.approx(quantile(1, found.df))


def test_a_schedule_warns_of_peeking_once_the_outcomes_grow(folder, no_plots):
    analysis = {"units": "units.csv", "randomization": {}, "treatment": "z", "outcome": "y"}

    def peeks(count, schedule=True, **keys):
        UNITS.head(count).to_csv("units.csv", index=False)
        spec = {"variance": analysis | keys} | ({"schedule": {"interval": 60}} if schedule else {})
        result = optrial.run(write_spec("weekly.yaml", spec)).result
        return any("peeking" in warning for warning in result["warnings"])

    assert [peeks(20), peeks(20), peeks(30), peeks(30)] == [False, False, True, True]
    assert not peeks(30, planned_units=120) and not peeks(30, schedule=False)


def test_a_schedule_notices_a_running_total(folder, no_plots):
    analysis = {"units": "units.csv", "randomization": {}, "treatment": "z", "outcome": "y"}

    def said(weeks, **keys):
        UNITS[:20].assign(y=weeks * UNITS["y"]).to_csv("units.csv", index=False)
        spec = write_spec(
            "weekly.yaml", {"variance": analysis | keys, "schedule": {"interval": 60}}
        )
        return " ".join(optrial.run(spec).result["warnings"])

    assert not said(1) and "peeking" in said(2)
    assert not said(2, planned_units=50) and "have changed" in said(3, planned_units=50)
