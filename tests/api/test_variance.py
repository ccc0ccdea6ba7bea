import numpy as np
import pandas as pd
import pytest
from support import ROOT, households

import optrial

UNITS = households(60)
Z = np.random.default_rng(0).permutation(60) < 25
Y = np.random.default_rng(1).normal(UNITS["income"] / 10 + 2 * Z)
RING = pd.DataFrame({"source": range(29), "target": range(1, 30)})


def test_neyman_and_the_default_give_the_textbook_standard_error():
    textbook = np.sqrt(Y[Z].var(ddof=1) / 25 + Y[~Z].var(ddof=1) / 35)
    neyman = optrial.variance_bound(UNITS, {"treated": 25}, bound="neyman")
    effect = optrial.estimate_effect(neyman, Z, Y, variance_estimator="horvitz_thompson", level=0.9)
    assert effect.estimate == pytest.approx(Y[Z].mean() - Y[~Z].mean())
    assert neyman.admissible and effect.std_error == pytest.approx(textbook)
    assert effect.interval[1] - effect.estimate == pytest.approx(1.6448536 * textbook)
    assert optrial.estimate_effect(
        optrial.variance_bound(UNITS, {"treated": 25}), Z, Y
    ).std_error == pytest.approx(textbook, rel=0.03)


def test_pairs_get_the_paired_standard_error_where_aronow_samii_is_far_wider():
    trial = pd.read_csv(ROOT / "data/classrooms_simulated.csv")
    bound = optrial.variance_bound(trial, {"blocks": "pair", "treated": 1})
    effect = optrial.estimate_effect(bound, trial["treated"], trial["score"])
    differences = (trial["score"] * (2 * trial["treated"] - 1)).groupby(trial["pair"]).sum()
    assert effect.std_error == pytest.approx(differences.sem(), rel=0.05)
    assert (
        effect.std_errors["aronow_samii"] > 2 * effect.std_error
        and "neyman" not in effect.std_errors
    )


@pytest.mark.parametrize(
    "estimator", ["horvitz_thompson", "difference_in_means", "hajek", "ols", "lin", "aipw"]
)
@pytest.mark.parametrize("design", [{"treated": 25}, {"kind": "bernoulli", "probability": 0.4}])
def test_a_constant_changes_the_standard_error_only_if_it_changes_the_variance(estimator, design):
    bound = optrial.variance_bound(
        UNITS, design, estimator=estimator, model="income + married", simulation_draws=2000
    )
    low, high = (optrial.estimate_effect(bound, Z, Y + shift).std_error for shift in (0, 1000))
    unchanged = np.abs(bound.covariance.sum(axis=1)).max() < 1e-9
    assert unchanged == (estimator != "horvitz_thompson" or "treated" in design)
    assert (high == pytest.approx(low, rel=1e-7)) == unchanged


def test_a_covariate_constant_in_one_arm_is_left_out_there():
    units = UNITS.assign(
        rare=(~Z & (np.arange(60) % 5 == 0)) * 1, single=(np.arange(60) == np.argmax(Z)) * 1
    )
    bound = optrial.variance_bound(units, {"treated": 25}, estimator="lin", model="rare")
    with pytest.warns(UserWarning, match="treated arm has '1' as its `rare`"):
        effect = optrial.estimate_effect(bound, Z, Y)
    slope, level = np.polyfit(units["rare"][~Z], Y[~Z], 1)
    assert effect.estimate == pytest.approx(Y[Z].mean() - level - slope * units["rare"].mean())
    bound = optrial.variance_bound(units, {"treated": 25}, model="single")
    with pytest.warns(UserWarning, match="leverage 1"):
        assert 0 < optrial.estimate_effect(bound, Z, Y).std_error < 2


def test_missing_outcomes_need_an_explicit_setting():
    bound, partial = (
        optrial.variance_bound(UNITS, {"treated": 25}),
        np.where(np.arange(60) % 6, Y, np.nan),
    )
    with pytest.raises(optrial.InputError, match="10 of 60 outcomes are missing"):
        optrial.estimate_effect(bound, Z, partial)
    with pytest.warns(UserWarning, match="3 of 25 treated and 7 of 35 control"):
        effect = optrial.estimate_effect(bound, Z, partial + 1000, missing_outcomes="drop")
    arms = [pd.Series(partial[arm]).dropna() for arm in (Z, ~Z)]
    assert (
        effect.estimate == pytest.approx(arms[0].mean() - arms[1].mean())
        and "assuming" in effect.warnings[0]
    )
    assert effect.std_error == pytest.approx(np.hypot(arms[0].sem(), arms[1].sem()), rel=0.06)


def test_a_negative_variance_estimate_is_reported_and_not_clipped():
    draws = np.array([np.random.default_rng(k).permutation(8) < 4 for k in range(12)])
    bound = optrial.variance_bound(
        8, draws, estimator="horvitz_thompson", variance_estimator="horvitz_thompson"
    )
    with pytest.warns(UserWarning, match="is negative|name them in `model`"):
        effects = [
            optrial.estimate_effect(bound, z, y)
            for z in draws
            for y in np.random.default_rng(0).normal(size=(8, 8))
        ]
    negative = min(effects, key=lambda effect: effect.variance)
    assert (
        negative.variance < 0 and negative.interval is None and "negative" in negative.warnings[-1]
    )


def test_unreachable_units_can_be_left_out_of_the_estimand():
    settings = {
        "network": RING,
        "contrast": ["z == 1", "z == 0 and treated_neighbors / neighbors > 0"],
    }
    design = {"kind": "bernoulli", "probability": 0.4}
    with pytest.raises(optrial.InputError, match=r"cannot be estimated: 30.*unreachable: drop"):
        optrial.variance_bound(31, design, **settings)
    settings |= {"unreachable": "drop", "estimator": "horvitz_thompson"}
    with pytest.warns(UserWarning, match="effect among the other units"):
        assert optrial.variance_bound(31, design, **settings).units == 30


def test_min_probability_widens_the_unobservable_set():
    narrow, wide = (
        optrial.variance_bound(10, {"treated": 2}, min_probability=level) for level in (0, 0.05)
    )
    assert (narrow.unobservable.sum(), wide.unobservable.sum()) == (20, 110)
    assert not wide.matrix[wide.unobservable].any()


def test_the_rehearsal_recovers_the_true_standard_error_and_covers():
    rehearsal = {"outcomes": ["income + 3", "income"], "draws": 1500}
    table = optrial.variance_bound(UNITS, {"treated": 30}, simulate=rehearsal).simulation.set_index(
        "bound"
    )
    assert list(table.index) == ["optimized", "aronow_samii", "neyman"]
    assert table["true_std_error"].iloc[0] == pytest.approx(
        UNITS["income"].std() * np.sqrt(4 / 60), rel=0.06
    )
    assert table["coverage"].between(0.92, 0.97).all() and table["effect"].iloc[0] == pytest.approx(
        3
    )


def test_warnings_of_tiny_probabilities_and_empty_arms():
    with pytest.warns(UserWarning, match="below 0.01"), pytest.warns(match="an arm is empty"):
        optrial.variance_bound(8, {"kind": "bernoulli", "probability": 0.005})


@pytest.mark.parametrize(
    ("design", "settings", "message"),
    [
        ({"treated": 9}, {"contrast": ["z == 1", "z >= 0"]}, "overlap"),
        ({"treated": 9}, {"contrast": ["z == 1", "treated_neighbors > 0"]}, "needs a `network`"),
        (
            {"treated": 9},
            {"network": pd.DataFrame({"source": [1], "target": [77]})},
            "unknown ids '77'",
        ),
        ({"treated": 9}, {"min_probability": 0.5}, "no valid bound"),
        ({"treated": 99}, {}, "from 0 to 60"),
        ({"treated": 1}, {"bound": "neyman"}, "Neyman's bound is not valid"),
        ({"treated": 9, "blocks": "married"}, {"estimator": "difference_in_means"}, "biased"),
        ({"treated": 9, "blocks": "married"}, {"estimator": "lin"}, "allow_bias"),
        ({"treated": 1, "blocks": "married", "clusters": "has_ira"}, {}, "one block"),
    ],
)
def test_refusals(design, settings, message):
    with pytest.raises(optrial.InputError, match=message):
        optrial.variance_bound(UNITS, design, **settings)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"treated": 30}, "25 units are treated, but it treats 30"),
        ({"treated": 1, "clusters": "married"}, "cluster"),
        (
            np.array([~Z, np.roll(Z, 1), ~np.roll(Z, 1), np.roll(Z, 2), ~np.roll(Z, 2)]),
            "none of the 5 draws",
        ),
    ],
)
def test_a_treatment_that_the_design_cannot_produce_is_refused(design, message):
    with pytest.raises(optrial.InputError, match=message):
        optrial.estimate_effect(optrial.variance_bound(UNITS, design, bound="aronow_samii"), Z, Y)


def test_too_many_units_are_refused_at_once_with_the_memory_needed():
    with pytest.raises(optrial.InputError, match=r"GB.*independent parts"):
        optrial.variance_bound(10**6, {"treated": 5}, bound="aronow_samii")


def test_covariates_of_whole_clusters_do_not_hide_the_variance():
    rng, cluster = np.random.default_rng(0), np.arange(48) // 4
    units = pd.DataFrame(rng.normal(size=(12, 3))[cluster], columns=["a", "b", "shared"]).assign(
        cluster=cluster
    )
    rehearsal = {"outcomes": ["a + shared + 1", "a + shared"], "draws": 400}
    bound = optrial.variance_bound(
        units,
        {"clusters": "cluster", "treated": 6},
        estimator="lin",
        model="a + b",
        simulate=rehearsal,
    )
    found = bound.simulation.iloc[0]
    assert found["coverage"] > 0.88 and found["width"] > 3.5 * found["true_std_error"]


def test_the_units_of_guessed_outcomes_do_not_matter():
    bounds = [
        optrial.variance_bound(UNITS, {"treated": 25}, guesses=[[f"{k} * income", f"{k} * age"]])
        for k in (1, 1e5)
    ]
    assert bounds[1].status == "optimal" and bounds[1].objective == pytest.approx(
        bounds[0].objective
    )


def test_clusters_with_unit_level_covariates_are_solved_to_optimality():
    units = UNITS.assign(cluster=np.arange(60) // 4)
    bound = optrial.variance_bound(
        units, {"clusters": "cluster", "treated": 7}, model="age + income + married"
    )
    assert (bound.status, bound.admissible) == ("optimal", True)
