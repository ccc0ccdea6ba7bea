"""Each measure of effect against R, statsmodels and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight, survdiff
from statsmodels.formula.api import wls
from statsmodels.stats.contingency_tables import Table2x2
from support import warned

import optrial

TRIAL = pd.read_csv(Path(__file__).with_name("r_trial.csv"))
TRIAL[["a", "b"]] = TRIAL["cell"].str.split("/", expand=True)
R = pd.read_csv(Path(__file__).with_name("r_reference.csv"), index_col="case")
TIMES = {"outcome": "time", "event": "event", "horizon": 10}
CLUSTERS = {"treatment": "site_z", "randomization": {"clusters": "site"}}
FACTORIAL = {"treatment": ["a", "b"]}
LIN = {"estimator": "lin", "model": "x"}


def effect(units=TRIAL, design=(), outcome="y", **keys):
    design = {"treatment": "z", "randomization": {}} | dict(design)
    bound = optrial.variance_bound(units, **design)
    return optrial.estimate_effect(bound, design["treatment"], outcome, **keys)


def row(found, **cells):
    rows = found.effects
    (place,) = np.flatnonzero((rows[list(cells)] == list(cells.values())).all(axis=1))
    return rows.iloc[place]


# R's robust errors for times have no small-sample correction, and its HC2 with weights or an
# instrument takes leverage from another model. The last figure is how far the errors may differ.
CASES = {
    "hazard_ratio": ({}, TIMES, {"measure": "hazard_ratio"}, 0.01),
    "hazard_ratio, weights": ({}, TIMES | {"weights": "w"}, {"measure": "hazard_ratio"}, 0.02),
    "hazard_ratio, clusters": (CLUSTERS, TIMES, {"measure": "hazard_ratio"}, 0.06),
    "hazard_ratio, interaction": (
        FACTORIAL,
        TIMES,
        {"measure": "hazard_ratio", "arm": "a:b"},
        0.02,
    ),
    "survival": ({}, TIMES, {"measure": "survival"}, 0.01),
    "survival, weights": ({}, TIMES | {"weights": "w"}, {"measure": "survival"}, 0.02),
    "restricted_mean": ({}, TIMES, {"measure": "restricted_mean"}, 0.01),
    "complier": ({}, {"received": "took"}, {"measure": "complier"}, 0.01),
    "weights": ({}, {"weights": "w"}, {"group": ""}, 1e-4),
    "weights, clusters": (CLUSTERS, {"weights": "w"}, {"group": ""}, 0.01),
    "main effect": (FACTORIAL, {}, {"arm": "a"}, 1e-9),
    "interaction": (FACTORIAL, {}, {"arm": "a:b"}, 1e-9),
    "interaction, Lin": (FACTORIAL | LIN, {}, {"arm": "a:b"}, 1e-9),
    "interaction, OLS": (FACTORIAL | LIN | {"estimator": "ols"}, {}, {"arm": "a:b"}, 1e-9),
    "ratio, Lin": (LIN, {"outcome": "sick", "measure": "ratio"}, {"group": ""}, 1e-9),
}


@pytest.mark.parametrize("case", R.index)
def test_estimates_and_standard_errors_are_those_of_r(case):
    design, keys, cells, tolerance = CASES[case]
    with warned(maybe=["same `site`", "widened"]):
        found = row(effect(design=design, **keys), **cells)
    assert found["estimate"] == pytest.approx(R["estimate"][case], rel=1e-8)
    assert found["std_error"] == pytest.approx(R["std_error"][case], rel=tolerance)


def test_ratios_of_risks_are_those_of_the_table_of_counts():
    found = effect(outcome="sick", measure=["difference", "ratio", "odds_ratio"])
    table = Table2x2(pd.crosstab(TRIAL["z"], TRIAL["sick"]).to_numpy()[::-1, ::-1])
    risks = TRIAL.groupby("z")["sick"].mean()
    assert found.effects["estimate"].tolist() == pytest.approx(
        [risks[1] - risks[0], table.riskratio, table.oddsratio]
    )
    assert found.effects[["versus_mean", "arm_mean"]].to_numpy() == pytest.approx(
        np.tile(risks, (3, 1))
    )
    ratio = row(found, measure="ratio")
    assert ratio["std_error"] == pytest.approx(table.log_riskratio_se, rel=0.01)
    margin = stats.t.ppf(0.975, ratio["df"]) * ratio["std_error"]
    assert np.log([ratio["low"], ratio["high"]]) == pytest.approx(
        np.log(table.riskratio) + np.array([-margin, margin])
    )
    assert found.effects["p_randomization"].nunique() == 1


def test_a_rate_is_a_ratio_of_totals_and_integer_weights_repeat_units():
    found = effect(outcome="event", per="time / 52", measure=["difference", "ratio"]).effects
    totals = TRIAL.groupby("z")[["event", "time"]].sum()
    rates = 52 * totals["event"] / totals["time"]
    assert found["estimate"].tolist() == pytest.approx([rates[1] - rates[0], rates[1] / rates[0]])
    copies = 1 + TRIAL.index % 3
    repeated = TRIAL.loc[TRIAL.index.repeat(copies)].reset_index(drop=True)
    for keys in ({"received": "took"}, {"outcome": "event", "per": "time"}, TIMES):
        weighted = effect(weights=copies, **keys).effects.query("measure != 'hazard_ratio'")
        with warned(maybe=["same `"]):
            plain = effect(repeated, **keys).effects.query("measure != 'hazard_ratio'")
        assert weighted["estimate"].to_numpy() == pytest.approx(plain["estimate"].to_numpy())


def test_covariates_help_as_much_under_survey_weights_as_in_weighted_least_squares():
    units = TRIAL.assign(y=TRIAL["y"] + 4 * TRIAL["x"], w=TRIAL["w"] ** 2)
    units["c"] = units["x"] - np.average(units["x"], weights=units["w"])
    theirs = wls("y ~ z * c", units, weights=units["w"]).fit(cov_type="HC2")
    found = effect(units, LIN, weights="w")
    assert found.std_error == pytest.approx(theirs.bse["z"], rel=0.15)
    assert found.estimate == pytest.approx(theirs.params["z"], abs=found.std_error / 2)


def test_ols_gives_the_adjusted_means_of_an_analysis_of_covariance():
    x = TRIAL["x"] - TRIAL["x"].mean()
    means = np.linalg.lstsq(np.column_stack([TRIAL["z"], 1 - TRIAL["z"], x]), TRIAL["sick"])[0]
    found = effect(design=LIN | {"estimator": "ols"}, outcome="sick", measure="ratio")
    assert (found.arm_mean, found.versus_mean) == pytest.approx(means[:2])
    assert found.estimate == pytest.approx(means[0] / means[1])


def test_the_curves_and_the_numbers_at_risk_are_kaplan_and_meiers():
    found = effect(**TIMES)
    for name, z in (("control", 0), ("treated", 1)):
        arm = TRIAL[TRIAL["z"] == z]
        theirs = SurvfuncRight(arm["time"], arm["event"])
        ours = found.survival[found.survival["arm"] == name].set_index("time")
        assert ours["survival"][theirs.surv_times].to_numpy() == pytest.approx(theirs.surv_prob)
        assert ours["at_risk"].tolist() == [(arm["time"] >= time).sum() for time in ours.index]
    counts = found.participants.set_index("arm")
    assert counts["events"]["treated"] == TRIAL.query("z == 1")["event"].sum()
    assert found.effects["p_randomization"].nunique() == 3
    log_rank = survdiff(TRIAL["time"], TRIAL["event"], TRIAL["z"])[1]
    assert found.effects["p_randomization"][0] == pytest.approx(log_rank, abs=0.01)


def test_without_censoring_survival_and_the_restricted_mean_are_plain_differences():
    times = effect(design=LIN, **TIMES | {"event": "time > 0"}).effects[1:]
    plain = effect(design=LIN, outcome=["time > 10", "min(time, 10)"]).effects
    for column in ("estimate", "std_error", "df", "arm_mean", "versus_mean"):
        assert times[column].to_numpy() == pytest.approx(plain[column].to_numpy())


def test_weak_compliance_gets_the_values_that_a_test_does_not_reject():
    units = TRIAL.assign(took=TRIAL["took"] * (TRIAL.index % 4 == 0))
    with warned("Anderson and Rubin"):
        rows = effect(units, received="took").effects
    overall, compliers = rows.to_dict("records")
    for end in ("low", "high"):
        shifted = effect(units.assign(y=units["y"] - compliers[end] * units["took"]))
        assert shifted.p_value == pytest.approx(0.05)
    assert compliers["p_value"] == pytest.approx(overall["p_value"])


def test_a_columns_name_wins_over_an_expression_and_missing_inputs_make_missing_outcomes():
    units = TRIAL.assign(**{"y-x": TRIAL["time"], "pre": TRIAL["x"].mask(TRIAL.index < 3)})
    assert effect(units, outcome="y-x").estimate == effect(outcome="time").estimate
    with pytest.raises(optrial.InputError, match="3 of 180 outcomes are missing"):
        effect(units, outcome="y - pre")
    guarded = effect(units, outcome="y - where(missing(pre), 0, pre)")
    by_hand = effect(units, outcome=units["y"] - units["pre"].fillna(0))
    assert guarded.estimate == pytest.approx(by_hand.estimate)


def test_a_named_comparison_pools_its_arms_before_taking_a_ratio():
    thirds = dict.fromkeys(["N/Y", "Y/N", "Y/Y"], "1/3") | {"N/N": -1}
    design = {"treatment": "cell", "control": "N/N"}
    comparisons = {"any": thirds, "again": {"Y/Y": 1, "N/N": -1}}
    found = effect(design=design, outcome="sick", measure="ratio", comparisons=comparisons)
    cells = TRIAL.groupby("cell")["sick"].agg(["mean", "sem"]).to_numpy()
    pooled = cells[1:, 0].mean()
    error = np.hypot(np.linalg.norm(cells[1:, 1]) / 3 / pooled, cells[0, 1] / cells[0, 0])
    figures = ["estimate", "std_error", "arm_mean"]
    assert row(found, arm="any")[figures].tolist() == pytest.approx(
        [pooled / cells[0, 0], error, pooled]
    )
    assert row(found, arm="again")[figures].tolist() == pytest.approx(
        row(found, arm="Y/Y")[figures].tolist()
    )


def test_a_treatment_with_three_levels_gets_an_effect_for_each():
    units = TRIAL.assign(dose=TRIAL.index % 3, drug=TRIAL.index // 3 % 2)
    found = effect(units, {"treatment": ["dose", "drug"]}).effects.set_index("arm")["estimate"]
    means = units.groupby(["dose", "drug"])["y"].mean().unstack()
    assert list(found.index[:5]) == ["dose=1", "dose=2", "drug", "dose=1:drug", "dose=2:drug"]
    assert found["dose=2"] == pytest.approx((means.loc[2] - means.loc[0]).mean())
    assert found["drug"] == pytest.approx((means[1] - means[0]).mean())
    assert found["dose=2:drug"] == pytest.approx(np.diff(means.loc[2] - means.loc[0])[0])


def test_the_summary_names_the_outcome_in_the_measures_own_terms():
    units = pd.DataFrame({"z": np.repeat([0, 1], [307, 295])})
    units["pancreatitis"] = np.concatenate([np.arange(307) < 52, np.arange(295) < 27])
    assert str(effect(units, outcome="pancreatitis", measure="ratio")).startswith(
        "With treatment, the risk of pancreatitis fell from 16.9% to 9.2%, a ratio of 0.54 (95%"
        " confidence interval 0.35 to 0.84)."
    )
