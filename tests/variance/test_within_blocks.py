"""Attrition and subgroups in blocks, against enumeration and the textbook's formulas."""

import itertools

import numpy as np
import pandas as pd
import pytest
from standard import by_blocks
from support import warned

import optrial

MISSING = "outcomes are missing"
LEFT_OUT = "compared within blocks"
FOURS = np.arange(48) // 4
TWO_OF_FOUR = np.arange(48) % 4 < 2


def dropping(bound, z, y, *expected, **settings):
    with warned(MISSING, *expected, maybe=[LEFT_OUT, "more than chance allows"]):
        return optrial.estimate_effect(bound, z, y, missing_outcomes="drop", **settings)


def in_fours(**settings):
    units = pd.DataFrame({"block": FOURS, "x": np.random.default_rng(5).normal(size=48)})
    design = {"blocks": "block", "treated": 2}
    return optrial.variance_bound(units, design, simulation_draws=200, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "hajek"},
        {"estimator": "horvitz_thompson"},
        {"estimator": "difference_in_means"},
        {"estimator": "hajek", "model": "x"},
        {"estimator": "aipw", "model": "C(block)"},
        {"estimator": "lin", "model": "C(block)"},
        {"estimator": "ols", "model": "C(block)"},
    ],
    ids=str,
)
def test_a_block_that_loses_an_arm_passes_nothing_into_the_estimate(settings):
    y = np.random.default_rng(0).normal(size=48) + 50 * (FOURS == 11)
    y[46:] = np.nan
    effect = dropping(in_fours(**settings), TWO_OF_FOUR, y, "2 of 46 units were left out")
    expected = by_blocks(FOURS[:44], TWO_OF_FOUR[:44], ~TWO_OF_FOUR[:44], y[:44])
    assert (effect.estimate, effect.std_error) == pytest.approx(expected)
    assert effect.interval_method == "textbook" and effect.analysed_units == 44


def test_the_papers_variance_estimate_gives_way_and_says_so():
    y = np.random.default_rng(0).normal(size=48) + 50 * (FOURS == 11)
    y[46:] = np.nan
    bound = in_fours(estimator="horvitz_thompson", variance_estimator="horvitz_thompson")
    assert dropping(bound, TWO_OF_FOUR, y, "(`assisted`) variance estimate was used").p_value > 0.05


def test_slopes_are_those_of_a_fit_with_a_level_for_each_block():
    bound = in_fours(estimator="ols", model="x")
    x = bound._units.frame["x"].to_numpy()
    y = np.random.default_rng(1).normal(size=48) + 3 * x + 10 * FOURS
    y[::4] = np.nan  # each block keeps one treated unit and two controls, so all weigh the same
    seen = ~np.isnan(y)
    columns = np.column_stack([TWO_OF_FOUR, x, FOURS[:, None] == np.arange(12)])
    expected = np.linalg.lstsq(columns[seen], y[seen])[0][0]
    assert dropping(bound, TWO_OF_FOUR, y).estimate == pytest.approx(expected)


def test_blocks_that_often_drop_out_keep_their_share_of_the_effect():
    """Over all 216 assignments. Only the blocks with two outcomes have an effect."""
    block = np.repeat([0, 1, 2, 3], [4, 4, 4, 24])
    bound = optrial.variance_bound(pd.DataFrame({"b": block}), {"blocks": "b", "probability": 0.5})
    y = np.where((block < 3) & (np.arange(36) % 4 > 1), np.nan, 7.0 * block)
    halves = [np.isin(range(4), two) for two in itertools.combinations(range(4), 2)]
    estimates = []
    for small in itertools.product(halves, repeat=3):
        z = np.concatenate([*small, np.arange(24) < 12])
        with warned(MISSING, maybe=[LEFT_OUT, "more than chance allows", "no width"]):
            effect = optrial.estimate_effect(bound, z, y + z * (block < 3), missing_outcomes="drop")
        estimates.append(effect.estimate)
    assert np.mean(estimates) == pytest.approx(6 / 30, abs=0.01)  # unweighted it is 0.139


def test_intact_pairs_stand_in_for_broken_ones_and_the_warning_says_so():
    block = np.repeat(np.arange(11), [2] * 10 + [20])
    z = np.arange(40) % 2 == 0
    y = 2.0 * z * (block < 10) + np.where(block == 10, np.arange(40) // 2 % 2, block)
    y[[0, 3, 4, 7]] = np.nan
    bound = optrial.variance_bound(pd.DataFrame({"b": block}), {"blocks": "b", "probability": 0.5})
    effect = dropping(bound, z, y, "like that in other blocks of their size")
    assert effect.estimate == pytest.approx(2 * 16 / 36)


def test_with_few_intact_blocks_the_comparison_is_across_them():
    pair = np.arange(40) // 2
    z = np.arange(40) % 2 == 0
    y = np.random.default_rng(2).normal(size=40)
    y[(pair > 3) & (z == (pair % 2 == 0))] = np.nan
    bound = optrial.variance_bound(pd.DataFrame({"pair": pair}), {"blocks": "pair", "treated": 1})
    effect = dropping(bound, z, y, "compared across them")
    assert effect.estimate == pytest.approx(np.nanmean(y[z]) - np.nanmean(y[~z]))


def test_sex_in_mixed_pairs_is_compared_across_them():
    rng = np.random.default_rng(3)
    units = pd.DataFrame({"pair": np.arange(60) // 2, "sex": ["f", "m"] * 30})
    z = np.repeat(rng.integers(2, size=30), 2) == np.arange(60) % 2
    y = rng.normal(size=60)
    bound = optrial.variance_bound(units, {"blocks": "pair", "treated": 1})
    women = optrial.estimate_effect(bound, z, y, by="sex").effects.iloc[1]
    assert women["estimate"] == pytest.approx(y[::2][z[::2]].mean() - y[::2][~z[::2]].mean())


def test_a_thin_subgroup_whose_high_block_shares_an_arm_is_no_false_alarm():
    place = np.arange(48) % 4
    rare = np.where(FOURS == 11, place < 2, place == FOURS % 4)
    units = pd.DataFrame({"block": FOURS, "rare": rare})
    y = np.random.default_rng(4).normal(size=48) + 50 * (FOURS == 11)
    bound = optrial.variance_bound(units, {"blocks": "block", "treated": 2})
    with warned(LEFT_OUT):
        table = optrial.estimate_effect(bound, TWO_OF_FOUR, y, by="rare").effects
    assert table["estimate"][2] > 10 and (table["p_value"] > 0.05).all()


def test_a_cluster_that_lost_members_keeps_its_weight_and_the_warning_says_so():
    units = pd.DataFrame({"block": np.arange(48) // 12, "room": np.arange(48) // 3})
    z = units["room"] % 2 == 0
    y = np.random.default_rng(6).normal(size=48) + 30 * units["block"]
    y[[0, 1, 15, 27, 39]] = np.nan
    y[[5, 16, 29, 40]] = np.nan
    bound = optrial.variance_bound(units, {"blocks": "block", "clusters": "room", "treated": 2})
    effect = dropping(bound, z, y, "stand for those that it lost")
    rooms = y.groupby(units["room"]).mean().to_numpy().reshape(4, 4)
    differences = rooms[:, ::2].mean(axis=1) - rooms[:, 1::2].mean(axis=1)
    assert effect.estimate == pytest.approx(
        np.average(differences, weights=y.groupby(units["block"]).count())
    )
