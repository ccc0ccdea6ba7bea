"""Missing outcomes: the variance among the others, the counts, and absent rows."""

import numpy as np
import pandas as pd
import pytest
from support import warned

import optrial

PAIR = np.arange(80) // 2


def analysed(bound, z, y, **settings):
    maybe = [
        "more than chance allows",
        "(`assisted`) variance estimate was used",
        "compared within blocks",
    ]
    with warned("outcomes are missing", maybe=maybe):
        return optrial.estimate_effect(bound, z, y, missing_outcomes="drop", **settings)


def in_pairs(rng):
    return np.repeat(rng.integers(2, size=40), 2) != np.arange(80) % 2


@pytest.mark.parametrize("variance_estimator", ["assisted", "horvitz_thompson"])
@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson", "lin", "ols"])
def test_with_broken_pairs_the_variance_estimate_matches_the_true_variance(
    estimator, variance_estimator
):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"pair": PAIR, "x": rng.normal(size=40)[PAIR]})
    y = 10 + 4 * units["x"].to_numpy() + rng.normal(size=80)
    y[rng.permutation(80)[:16]] = np.nan
    bound = optrial.variance_bound(
        units, {"blocks": "pair", "treated": 1}, model="x", estimator=estimator
    )
    effects = [
        analysed(bound, in_pairs(rng), y, variance_estimator=variance_estimator) for _ in range(120)
    ]
    true = np.var([effect.estimate for effect in effects])
    assert 0.8 * true < np.mean([effect.variance for effect in effects]) < 2.2 * true


def test_uneven_attrition_is_counted_announced_and_matches_welchs_error():
    rng, z = np.random.default_rng(1), np.arange(200) % 2 == 0
    y = rng.normal(size=200) * np.where(z, 1, 3)
    y[~z & (np.arange(200) < 120)] = np.nan
    effect = analysed(optrial.variance_bound(200, {"treated": 100}), z, y)
    assert "more than chance allows" in effect.warnings[1]
    assert effect.missing_by_arm == {"treated": 0, "control": 60}
    assert "0 of 100 treated and 60 of 100 control" in effect.warnings[0]
    assert effect.std_error == pytest.approx(
        np.hypot(pd.Series(y[z]).sem(), pd.Series(y[~z]).sem()), rel=0.02
    )


def test_one_lost_cluster_is_no_evidence_of_uneven_attrition():
    units = pd.DataFrame({"school": np.arange(200) // 10})
    bound = optrial.variance_bound(units, {"clusters": "school", "treated": 10})
    y = np.where(units["school"] == 0, np.nan, np.random.default_rng(0).normal(size=200))
    assert len(analysed(bound, units["school"] % 2, y).warnings) == 1


@pytest.fixture
def trial(folder):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"id": range(80), "pair": PAIR, "z": in_pairs(rng) * 1})
    return table.assign(y=rng.normal(size=80).round(3)), ~table["id"].isin([3, 10, 11, 40])


def run(units, outcomes, **settings):
    units.to_csv("units.csv", index=False)
    outcomes[::-1].to_csv("outcomes.csv", index=False)
    variance = {
        "units": "units.csv",
        "outcomes": "outcomes.csv",
        "randomization": {"blocks": "pair", "treated": 1},
        "treatment": "z",
        "outcome": "y",
        "missing_outcomes": "drop",
    }
    return optrial.run({"variance": variance | settings}).result["variance"]


def test_absent_units_are_missing_wherever_the_treatment_is(trial):
    table, stayed = trial
    expected = run(table[["id", "pair"]], table.assign(y=table["y"].where(stayed)))
    for in_units, in_outcomes in ((["z"], []), (["z"], ["z"]), ([], ["z"])):
        found = run(table[["id", "pair", *in_units]], table[stayed][["id", "y", *in_outcomes]])
        for field in ("estimate", "std_error", "missing_by_arm"):
            assert found[field] == pytest.approx(expected[field])


def test_absent_units_are_refused_by_default_and_when_their_arms_are_in_doubt(trial):
    table, stayed = trial
    with pytest.raises(optrial.InputError, match="4 of 80 outcomes are missing"):
        run(table, table[stayed], missing_outcomes="error")
    with pytest.raises(optrial.InputError, match="missing for units 3, 10, 11, 40"):
        coins = {"kind": "bernoulli", "probability": 0.5}
        run(table[["id"]], table[stayed], randomization=coins)
    with pytest.raises(optrial.InputError, match="disagree about units"):
        run(table.assign(z=1 - table["z"]), table[stayed])


def test_doubtful_joins_are_announced(trial, capsys):
    table, _ = trial
    run(table.assign(z=1 - table["z"]), table)
    assert "disagree about the treatment" in capsys.readouterr().err
    people = table.assign(person=table["id"] + 1).drop(columns="id")
    run(people, table.assign(id=table["id"] + 1)[:-1][["id", "y"]])
    assert "set `id: person`" in capsys.readouterr().err
