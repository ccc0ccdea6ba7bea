"""Several arms, outcomes, subgroups and coefficients in one table."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from standard import by_blocks, robust
from support import cli, gaussian, warned

import optrial
from optrial.variance.core.inference import randomization_tests

RNG = np.random.default_rng(0)
TRIAL = gaussian(72, 3).assign(
    school=np.repeat(["north", "south", "west"], [18, 24, 30]),
    arm=np.tile(["none", "small", "none", "aide", "small", "none"], 12),
    sex=RNG.choice(["f", "m"], 72),
)
TRIAL = TRIAL.assign(
    z=TRIAL["arm"] == "small", reading=TRIAL["x1"] + TRIAL["x2"] + (TRIAL["arm"] == "aide")
)
Y = TRIAL["reading"].to_numpy()


def effects_of(units, **variance):
    units.to_csv("units.csv", index=False)
    done = optrial.run({"variance": {"units": "units.csv", "outcome": "reading"} | variance})
    return done, pd.read_csv(done.out / "effects.csv", keep_default_na=False, na_values=[""])


def test_three_arms_and_two_outcomes_from_an_untidy_file(folder):
    pilot = TRIAL.head(3).assign(school="pilot", arm=None)
    units = pd.concat([pilot, TRIAL]).assign(id=["", "7", "7", *range(72)])
    settings = {"where": "school != 'pilot'", "randomization": {"blocks": "school"}}
    done, table = effects_of(
        units, treatment="arm", control="none", outcome=["reading", "x3"], **settings
    )
    assert table[["outcome", "arm"]].to_numpy().tolist() == [
        [outcome, arm] for outcome in ("reading", "x3") for arm in ("aide", "small")
    ]
    for row in table.itertuples():
        arms = [(TRIAL["arm"] == name).to_numpy() for name in (row.arm, "none")]
        expected = by_blocks(TRIAL["school"].to_numpy(), *arms, TRIAL[row.outcome].to_numpy())
        assert (row.estimate, row.std_error) == pytest.approx(expected)
        assert row.p_value == pytest.approx(
            2 * stats.t.sf(abs(row.estimate) / row.std_error, row.df)
        )
    ordered = table.sort_values("p_value")
    assert ordered["p_holm"].tolist() == pytest.approx(
        (ordered["p_value"] * [4, 3, 2, 1]).cummax().clip(upper=1)
    )
    assert done.result["variance"]["estimate"] == pytest.approx(table["estimate"][0])
    assert (
        "x3, small − none" in repr(done)
        and "Effect on x3" in (done.out / "report.html").read_text()
    )
    assert "effects table" in cli("verify").stdout

    found = optrial.estimate_effect(
        optrial.variance_bound(
            units,
            settings["randomization"],
            where=settings["where"],
            treatment="arm",
            control="none",
        ),
        "arm",
        ["reading", "x3"],
    )
    pd.testing.assert_frame_equal(found.effects, pd.read_parquet(done.out / "effects.parquet"))


def test_subgroups_and_coefficients_get_hc2_in_their_own_units():
    units, z = TRIAL.assign(year=2000 + 5 * TRIAL["x1"]), TRIAL["z"].to_numpy()
    bound = optrial.variance_bound(units, {"treated": 24})
    table = optrial.estimate_effect(bound, z, Y, by="sex", effect_model="year + x3").effects
    assert (table["group"] + table["term"]).tolist() == [
        "",
        "sex=f",
        "sex=m",
        "Intercept",
        "year",
        "x3",
    ]
    figures = table[["estimate", "std_error", "df"]].to_numpy()
    for row, sex in ((1, "f"), (2, "m")):
        own = (units["sex"] == sex).to_numpy()
        assert figures[row] == pytest.approx(robust(np.column_stack([z, z * 0 + 1])[own], Y[own]))
    x = np.column_stack([np.ones(72), units[["year", "x3"]]])
    for term in range(3):
        expected = robust(np.hstack([x * z[:, None], x]), Y, term=term)
        assert figures[3 + term] == pytest.approx(expected, rel=1e-6)


def test_coefficients_are_weighted_where_probabilities_differ():
    p, z = np.where(TRIAL["school"] == "west", 0.6, 0.3), TRIAL["z"].to_numpy()
    bound = optrial.variance_bound(TRIAL.assign(p=p), {"kind": "bernoulli", "probability": "p"})
    row = optrial.estimate_effect(bound, z, Y, effect_model="x3").effects.iloc[-1]
    x = np.column_stack([np.ones(72), TRIAL["x3"]])
    expected = robust(np.hstack([x * z[:, None], x]), Y, weights=1 / np.where(z, p, 1 - p), term=1)
    assert (row["estimate"], row["std_error"], row["df"]) == pytest.approx(expected)


def test_a_subgroup_without_an_arm_has_an_empty_row():
    units = TRIAL.assign(kind=np.where(TRIAL["arm"] == "aide", "odd", "usual"))
    units.loc[0, "kind"] = None
    with warned("In kind=odd: An arm has too few", "in no subgroup"):
        found = optrial.estimate_effect(
            optrial.variance_bound(units, {"treated": 24}), "z", Y, by="kind"
        )
    assert found.effects["p_holm"].isna().tolist() == [
        False,
        True,
        False,
    ] and "no interval" in repr(found)


def brute_force(y, first, second, block):
    """Among the two arms' units, within blocks; the statistic weights each by its inverse share."""
    weights = [
        1 / pd.Series(arm).groupby(block).transform("mean").to_numpy() for arm in (first, second)
    ]
    options = [
        itertools.combinations(
            np.flatnonzero((first | second) & (block == b)), first[block == b].sum()
        )
        for b in np.unique(block)
    ]

    def size(on):
        off = (first | second) & ~on
        return abs(
            np.average(y[on], weights=weights[0][on]) - np.average(y[off], weights=weights[1][off])
        )

    sizes = [
        size(np.isin(range(len(y)), np.concatenate(picks))) for picks in itertools.product(*options)
    ]
    return np.mean(np.array(sizes) >= size(first) - 1e-12)


def test_the_randomization_test_is_exact_among_a_rows_two_arms():
    units = TRIAL.iloc[[*range(6), *range(18, 28)]]
    bound = optrial.variance_bound(units, {"blocks": "school"}, treatment="arm", control="none")
    table = optrial.estimate_effect(bound, "arm", "reading").effects
    for row in table.itertuples():
        arms = [(units["arm"] == name).to_numpy() for name in (row.arm, "none")]
        expected = brute_force(units["reading"].to_numpy(), *arms, units["school"].to_numpy())
        assert (row.p_randomization, row.randomization_test) == (pytest.approx(expected), "exact")


def test_the_test_under_draws_counts_the_table_and_a_network_has_none():
    table = np.array([RNG.permutation(72) < 36 for _ in range(100)])
    table = np.vstack([table, ~table])
    found = optrial.estimate_effect(optrial.variance_bound(TRIAL, table), table[0], Y).effects
    sizes = np.abs((2 * table - 1) @ Y)
    assert found["p_randomization"][0] == pytest.approx(np.mean(sizes >= sizes[0] - 1e-12))
    network = pd.DataFrame({"from": range(10), "to": range(1, 11)})
    contrast = ["z == 1", "z == 0 and treated_neighbors == 0"]
    bound = optrial.variance_bound(TRIAL, {"treated": 24}, network=network, contrast=contrast)
    assert optrial.estimate_effect(bound, "z", Y, by="sex").effects["p_randomization"].isna().all()


@pytest.mark.parametrize("design", [{"blocks": "block"}, {"kind": "bernoulli", "probability": 0.3}])
def test_the_normal_limit_agrees_with_sampling(monkeypatch, design):
    z, units = RNG.random(8000) < 0.3, pd.DataFrame({"block": np.arange(8000) % 7})
    y, found = RNG.random(8000) + units["block"] / 9 + 0.006 * z, []
    for cells in (randomization_tests._CELLS, 4 * 10**7):
        monkeypatch.setattr(randomization_tests, "_CELLS", cells)
        found.append(
            optrial.estimate_effect(
                optrial.variance_bound(units, design, treatment=z), z, y
            ).effects.iloc[0]
        )
    assert [row["randomization_test"] for row in found] == ["normal", "sampled"]
    assert found[0]["p_randomization"] == pytest.approx(found[1]["p_randomization"], abs=0.025)


def test_counts_by_name_and_two_labelled_arms_in_another_file(folder):
    units = TRIAL.assign(id=range(72), given=np.where(TRIAL["z"], "drug", "None"))
    units[["id", "given", "reading"]][::-1].to_csv("y.csv", index=False)
    expected = by_blocks(TRIAL["school"].to_numpy(), TRIAL["z"], ~TRIAL["z"], Y)
    for counts in ({"treated": {"north": 6, "south": 8, "West": 10}}, {}):
        design = {"blocks": "school"} | counts
        settings = {"outcomes": "y.csv", "treatment": "given", "control": "None"}
        row = effects_of(units[["id", "school"]], randomization=design, **settings)[1].iloc[0]
        assert (row["estimate"], row["std_error"]) == pytest.approx(expected) and row[
            "versus"
        ] == "None"


def test_where_drops_the_edges_of_units_outside_the_experiment():
    network = pd.DataFrame({"from": range(71), "to": range(1, 72)})
    settings = {
        "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"],
        "bound": "aronow_samii",
    }
    with warned("30 edges to units outside"):
        found = optrial.variance_bound(
            TRIAL, {"treated": 9}, where="school != 'west'", network=network, **settings
        )
    assert found.exposures.equals(
        optrial.variance_bound(42, {"treated": 9}, network=network[:41], **settings).exposures
    )


@pytest.mark.parametrize(
    ("variance", "message"),
    [
        ({}, "set `control`"),
        ({"control": "nome"}, "Did you mean 'none'"),
        ({"control": "none", "randomization": {"treated": 24}}, "has 3 arms"),
        ({"control": "none", "objective": {"trace": 1}}, "more than two arms"),
        ({"control": "none", "randomization": {"clusters": "school"}}, "agree within a cluster"),
        ({"control": "none", "outcome": ["x1", "x1"]}, "twice"),
        (
            {"treatment": "z", "randomization": {"blocks": "school", "treated": {"north": 6}}},
            "south, west",
        ),
    ],
)
def test_refusals(folder, variance, message):
    with pytest.raises(optrial.InputError, match=message):
        effects_of(TRIAL, **{"treatment": "arm", "randomization": {}} | variance)


def test_rows_are_named_for_what_the_contrast_compares():
    settings = {"treatment": "arm", "control": "none"}
    turned = optrial.variance_bound(TRIAL, {}, contrast=["z == 0", "z == 1"], **settings)
    row = optrial.estimate_effect(turned, "arm", "reading").effects.iloc[0]
    means = TRIAL.groupby("arm")["reading"].mean()
    assert row["estimate"] == pytest.approx(means[row["arm"]] - means[row["versus"]])
    network = pd.DataFrame({"from": range(0, 70), "to": range(2, 72)})
    contrast = ["z == 0 and treated_neighbors > 1", "z == 0 and treated_neighbors <= 1"]
    with warned("never receive"):
        spill = optrial.variance_bound(
            TRIAL, {}, network=network, contrast=contrast, unreachable="drop", **settings
        )
    units = TRIAL.sample(frac=1, random_state=1)
    table = optrial.estimate_effect(spill, units["arm"].to_numpy(), "reading").effects
    assert table["arm"].tolist() == ["none, exposure 1"]
