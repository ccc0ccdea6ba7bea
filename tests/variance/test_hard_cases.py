"""Data on which a measure breaks down get an honest interval, or the reason why there is none."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.contingency_tables import Table2x2
from support import warned

import optrial

RNG = np.random.default_rng(0)
Z = np.arange(100) % 2
UNITS = pd.DataFrame(
    {
        "z": Z,
        "pair": np.arange(100) // 2,
        "y": RNG.normal(size=100),
        "days": RNG.integers(1, 30, 100),
        "died": RNG.random(100) < 0.6,
        "in_control": (np.arange(100) < 20) & (Z == 0),
        "nobody": 0,
        "status": RNG.integers(1, 3, 100),
        "word": RNG.choice(["Y", "N"], 100),
    }
)
BOUND = optrial.variance_bound(UNITS, {"treated": 50})


def effect(outcome, bound=BOUND, **keys):
    return optrial.estimate_effect(bound, "z", outcome, **keys)


def test_an_arm_without_events_gets_haldanes_ratio_and_keeps_its_own_mean():
    with warned("half an event", "widened"):
        ratio, odds = effect("in_control", measure=["ratio", "odds_ratio"]).effects.itertuples()
    table = Table2x2([[0.5, 50.5], [10.5, 40.5]])
    assert (ratio.estimate, odds.estimate) == pytest.approx((table.riskratio, table.oddsratio))
    assert ratio.std_error == pytest.approx(table.log_riskratio_se, rel=0.02)
    assert odds.std_error == pytest.approx(table.log_oddsratio_se, rel=0.02)
    assert ratio.arm_mean == 0 and 0 < ratio.low < 0.01 and 0.45 < ratio.high < 1


@pytest.mark.parametrize(
    "keys",
    [
        {"outcome": "in_control", "per": "days", "measure": ["difference", "ratio"]},
        {"outcome": "in_control", "weights": "days", "measure": ["difference", "ratio"]},
        {"outcome": "days", "event": "in_control", "horizon": 20},
    ],
)
def test_an_arm_without_events_still_adds_to_the_width(keys):
    with warned("half an event", "widened"):
        rows = effect(**keys).effects
    assert np.isfinite(rows[["estimate", "std_error", "low", "high"]]).all(axis=None)
    ratios = rows[rows["measure"].str.endswith("ratio")]
    assert (ratios["std_error"] > np.sqrt(2)).all() and (ratios["low"] < 0.01).all()


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ({"outcome": "nobody", "per": "days"}, 3 / UNITS["days"][Z == 1].sum()),
        ({"outcome": "days", "event": "nobody", "horizon": 20}, 3 / 50),
    ],
)
def test_a_trial_without_any_event_allows_at_least_the_rule_of_three(keys, least):
    with warned("widened", maybe=["No event happened"]):
        found = effect(**keys)
    assert found.estimate == 0 and found.interval[1] > least


def test_two_buyers_against_none_show_nothing_in_any_currency():
    spend = np.zeros(100)
    spend[[0, 2]] = 120, 85
    with warned("half an event", "widened"):
        dollars, hundreds = (
            effect(y, measure=["ratio", "difference"]).effects for y in (spend, spend / 100)
        )
    assert (dollars["p_value"] > 0.25).all()
    assert dollars["p_value"].to_numpy() == pytest.approx(hundreds["p_value"].to_numpy())


def test_yes_and_no_work_inside_an_expression():
    units = UNITS.assign(answer=UNITS["died"].map({True: "Yes", False: "no"}))
    bound = optrial.variance_bound(units, {"treated": 50})
    assert effect("answer and days < 20", bound).estimate == effect("died and days < 20").estimate


def test_pairs_that_all_agree_do_not_give_a_ratio_without_width():
    paired = optrial.variance_bound(UNITS, {"blocks": "pair", "treated": 1})
    with warned("widened"):
        low, high = effect("pair < 10", paired, measure="ratio").interval
    assert low < 0.8 and high > 1.25


def test_a_mean_near_zero_has_no_ratio_but_keeps_its_difference():
    with warned("so near 0"):
        found = effect("y + 0.3", measure=["ratio", "difference"])
    ratio = found.effects.iloc[0]
    assert np.isnan(ratio["estimate"]) and "so near 0" in ratio["note"]
    assert found.measure == "difference" and np.isfinite(found.interval).all()
    assert effect("y - 9", measure="ratio").estimate == pytest.approx(
        effect("9 - y", measure="ratio").estimate
    )


def test_compliance_that_could_be_chance_gives_an_unbounded_interval():
    with warned("too weak"):
        found = effect("y", received=np.isin(np.arange(100), [1, 3, 5, 6]))
    assert found.effects.iloc[1][["low", "high"]].tolist() == [-np.inf, np.inf]
    assert "its interval is unbounded" in str(found)
    with warned("no compliers can be seen"):
        assert "no compliers" in effect("y", received="nobody").effects["note"][1]


def test_a_horizon_beyond_follow_up_is_refused_except_at_an_interim_look():
    keys = {"event": "died and days < 25", "horizon": 40}
    with pytest.raises(optrial.InputError, match="nobody was followed beyond 2"):
        effect("days", **keys)
    with warned("nobody was followed beyond"):
        rows = effect("days", planned_events=80, **keys).effects
    assert rows["estimate"].isna().tolist() == [False, True, True]
    with warned("widened"):  # but a curve that has reached 0 is known for ever
        assert effect("days", event="days > 0", horizon=40).effects["estimate"][1] == 0


def test_few_at_risk_at_the_horizon_widen_the_interval_for_survival():
    days = np.where(np.arange(100) < 4, 50, UNITS["days"])
    with warned("still followed"):
        late = effect(days, event=UNITS["days"] < 8, horizon=45).effects.iloc[1]
    early = effect(days, event=UNITS["days"] < 8, horizon=10).effects.iloc[1]
    assert late["estimate"] == pytest.approx(early["estimate"])
    assert late["std_error"] > 3 * early["std_error"]


def test_a_missing_companion_is_a_missing_outcome():
    event = UNITS["died"].astype(float).mask(UNITS.index < 4)
    with pytest.raises(optrial.InputError, match=r"4 of 100 outcomes \(or their `event`\)"):
        effect("days", event=event)
    with warned("are missing"):
        counts = effect("days", event=event, missing_outcomes="drop").participants
    assert counts[["assigned", "lost", "analysed"]].to_numpy().tolist() == [[50, 2, 48]] * 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcome": "y", "weights": "y"}, "`weights`.*cannot be negative"),
        ({"outcome": "days", "per": "y"}, "`per`.*cannot be negative"),
        ({"outcome": "y", "event": "died"}, "it is a time, which cannot be negative"),
        ({"outcome": "y", "weights": "z"}, "total of `weights` in an arm"),
        ({"outcome": "y", "weights": "z + (pair == 0)"}, "fewer than two units"),
        ({"outcome": "days", "event": "status"}, "status == 2"),
        ({"outcome": "days", "event": "word"}, "word == 'Y'"),
        ({"outcome": "days", "event": "nobody"}, "No event happened"),
        ({"outcome": "nobody", "measure": "ratio"}, "is 0 for every unit"),
        ({"outcome": "y * z", "measure": "ratio"}, "negative for some others"),
        ({"outcome": "where(z, 1, 0.5)", "measure": "odds_ratio"}, "odds are infinite"),
        (
            {"outcome": np.where(UNITS["died"], UNITS["days"], np.nan), "event": "died"},
            "follow-up ended",
        ),
        ({"outcome": "y + 4 * z - 2", "measure": "ratio"}, "not all of one sign"),
        ({"outcome": "days", "measure": "odds_ratio"}, "from 0 to 1"),
        ({"outcome": "log(days - 1)"}, "not a finite number in row"),
        ({"outcome": "dayz"}, "Did you mean 'days'"),
        ({"outcome": "status = 2"}, "write `==`"),
        ({"outcome": "y", "per": np.ones(7)}, "`per` must have 100 values"),
        ({"outcome": "y", "measure": "risk"}, "odds_ratio"),
        ({"outcome": "y", "horizon": 3}, "only with `event`"),
        ({"outcome": "y", "planned_events": 3}, "only with `event`"),
        ({"outcome": ["y", "days"], "event": "died"}, "single `outcome`"),
        ({"outcome": "days", "event": "died", "measure": "ratio"}, "has no mean"),
        ({"outcome": "days", "event": "died", "per": "days"}, "already the time at risk"),
        ({"outcome": "days", "event": "died", "received": "z"}, "compliers' hazard ratio"),
        ({"outcome": "days", "event": "died", "planned_units": 200}, "Give `planned_events`"),
        ({"outcome": "y", "weights": "days", "effect_model": "days"}, "Use `by`"),
        ({"outcome": "y", "comparisons": {"c": {"1": 1, "0": -0.9}}}, "must add up to 0"),
        ({"outcome": "y", "comparisons": {"c": {"2": 1, "0": -1}}}, "no arm '2'"),
        ({"outcome": "y", "comparisons": {"1": {"1": 1, "0": -1}}}, "already names a row"),
    ],
)
def test_what_has_no_sound_answer_is_refused_with_the_reason(keys, message):
    with pytest.raises(optrial.InputError, match=message):
        effect(**keys)


def test_an_estimator_without_means_gives_only_plain_differences():
    own = optrial.variance_bound(UNITS[:8], {"treated": 4}, estimator=lambda z, _: 4.0 * z - 2)
    assert effect("y", own).arm_mean is None
    with pytest.raises(optrial.InputError, match="estimator of your own"):
        effect("days", own, measure="ratio")
    totals = optrial.variance_bound(UNITS[:8], {"treated": 4}, estimator="horvitz_thompson")
    with pytest.raises(optrial.InputError, match="fits each arm's mean"):
        effect("y", totals, comparisons={"c": {"1": 1, "0": -1}})


def test_an_untidy_factorial_is_refused_or_explained():
    def analysed(**columns):
        bound = optrial.variance_bound(UNITS.assign(**columns), {}, treatment=["z", "b"])
        return optrial.estimate_effect(bound, ["z", "b"], "y")

    b = UNITS["pair"] % 2
    with warned("lacks some combinations"):
        assert analysed(b=b * Z).effects["arm"].tolist() == ["1/0", "1/1"]
    with pytest.raises(optrial.InputError, match="`b` is missing in row 2 "):
        analysed(b=b.mask(b.index == 2))
    with pytest.raises(optrial.InputError, match="the slash separates"):
        analysed(b=b.map({0: "no", 1: "mg/kg"}))
    with pytest.raises(optrial.InputError, match="which arm of the factorial is the control"):
        analysed(b=b.map({0: "low", 1: "high"}))
