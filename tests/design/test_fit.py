"""Fits against statsmodels and SciPy, and the batches that follow from them."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import command, computed, fill_in_doses, warned

import optrial
from optrial.cli.examples import copy_example

pytestmark = pytest.mark.usefixtures("no_plots")
FACTORS = {"x": [10, 20, 30], "g": ["a", "b"]}


def made(copies=4):
    return pd.DataFrame(list(itertools.product(*FACTORS.values())) * copies, columns=["x", "g"])[1:]


def fit(runs, /, **settings):
    given = {"factors": FACTORS, "model": "x + g", "runs": len(runs)} | settings
    return optrial.optimal_design(fixed_runs=runs, response="y", **given)


def agrees(design, peer, tolerance=1e-6):
    names = design.coefficients["term"].str.replace("g[b]", "g[T.b]")
    ours = design.coefficients[["estimate", "std_error"]].to_numpy()
    return ours == pytest.approx(np.column_stack([peer.params[names], peer.bse[names]]), tolerance)


def test_least_squares_its_lack_of_fit_and_the_best_setting():
    runs = made().assign(y=lambda own: own.x**2 / 90 + np.random.default_rng(0).normal(size=23))
    runs.loc[[3, 8], "y"] = np.nan
    design, peer = fit(runs, goal="min"), smf.ols("y ~ x + g", runs).fit()
    assert agrees(design, peer) and (design.fit["runs"], design.fit["pending"]) == (21, 2)
    statistic, p_value, df = smf.ols("y ~ C(x) * g", runs).fit().compare_f_test(peer)
    expected = {"statistic": statistic, "df": df, "error_df": 15, "p_value": p_value}
    assert design.fit["lack_of_fit"] == pytest.approx(expected)
    predicted = peer.get_prediction(runs[:6]).summary_frame()
    best = predicted["mean"].argmin()
    assert design.fit["best"]["setting"] == runs[["x", "g"]].iloc[best].to_dict()
    ends = predicted[["mean_ci_lower", "mean_ci_upper"]].iloc[best]
    assert design.fit["best"]["interval"] == pytest.approx(ends.tolist())


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_generalised_models(family):
    runs, rng = made(12), np.random.default_rng(0)
    runs["y"] = rng.binomial(1, runs.x / 40) if family == "binomial" else rng.poisson(runs.x / 8)
    design = fit(runs, family=family, parameters=[0, 0.01, 0])
    kind = getattr(sm.families, family.title())()
    peer, free = (smf.glm(text, runs, family=kind).fit() for text in ("y ~ x + g", "y ~ C(x) * g"))
    assert agrees(design, peer, 1e-4)
    assert design.fit["lack_of_fit"]["statistic"] == pytest.approx(peer.deviance - free.deviance)


@pytest.mark.parametrize("fixed", [False, True])
def test_unequal_blocks(fixed):
    sizes, rng = [2, 3, 3, 4, 5, 6], np.random.default_rng(1)
    runs = made().assign(block=np.repeat(np.arange(1, 7), sizes))
    runs["y"] = runs.x / 10 + 2 * rng.normal(size=7)[runs.block] + rng.normal(size=23)
    design = fit(runs, blocks={"sizes": sizes, "fixed": fixed})
    if fixed:
        assert agrees(design, smf.ols("y ~ x + g + C(block)", runs).fit())
    else:
        peer = smf.mixedlm("y ~ x + g", runs, groups="block").fit(method="powell")
        assert agrees(design, peer, 0.01)  # its standard errors use the observed information
        assert design.fit["variance_ratio"] == pytest.approx(peer.cov_re_unscaled.iloc[0, 0], 1e-3)


def test_nonlinear_estimates_replace_poor_guesses():
    times, rng = np.array([0, 0.5, 1, 2, 4, 8] * 2), np.random.default_rng(0)
    runs = pd.DataFrame({"t": times, "y": 30 * np.exp(-0.5 * times) + rng.normal(size=12) / 5})
    given = {"factors": {"t": {"min": 0, "max": 8, "step": 0.5}}, "model": None, "runs": 14}
    given["mean"] = "a * exp(-k * t)"
    design = fit(runs, parameters={"a": 1, "k": 3}, **given)
    values, covariance = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), times, runs["y"], [30, 0.5]
    )
    assert design.coefficients["estimate"].tolist() == pytest.approx(values, 1e-6)
    assert design.coefficients["std_error"].tolist() == pytest.approx(
        np.diag(covariance) ** 0.5, 1e-4
    )
    told = optrial.optimal_design(
        fixed_runs=runs[["t"]], parameters=dict(zip("ak", values, strict=True)), **given
    )
    assert design.value == pytest.approx(told.value) and "replaced the guesses" in repr(design)


def test_a_guess_in_other_units_still_converges():
    runs = made().assign(y=lambda own: 6e7 * own.x / (8 + own.x) + 1e3 * np.sin(own.index))
    assert fit(runs, **SATURATING).coefficients["estimate"].tolist() == pytest.approx(
        [6e7, 8], 1e-3
    )


def test_two_responses_share_their_parameters():
    times, noise = np.arange(1.0, 7), np.random.default_rng(0).normal(size=12) / 10

    def both(_, a, k):
        return a * np.append(np.exp(-k * times), 1 - np.exp(-k * times))

    seen = both(None, 5, 0.4) + noise
    design = optrial.optimal_design(
        factors={"t": list(times)},
        mean=["a * exp(-k * t)", "a * (1 - exp(-k * t))"],
        parameters={"a": 1, "k": 1},
        fixed_runs=pd.DataFrame({"t": times, "left": seen[:6], "made": seen[6:]}),
        response=["left", "made"],
        runs=8,
    )
    expected = scipy.optimize.curve_fit(both, None, seen, [5, 0.4])[0]
    assert design.coefficients["estimate"].tolist() == pytest.approx(expected, 1e-6)


def test_the_best_setting_of_a_region_lies_between_the_runs():
    x = np.array([0, 0, 5, 5, 10, 10.0])
    runs = pd.DataFrame({"x": x, "y": -((x - 3.21) ** 2) + np.array([0.1, -0.1] * 3)})
    design = fit(runs, factors={"x": {"min": 0, "max": 10}}, model="quadratic(x)")
    assert design.fit["best"]["setting"]["x"] == pytest.approx(3.21, abs=0.011)


BINOMIAL = {"family": "binomial", "parameters": [0, 0.01, 0]}
SATURATING = {"model": None, "mean": "top * x / (half + x)", "parameters": {"top": 1, "half": 9}}


@pytest.mark.parametrize(
    ("response", "settings", "cause"),
    [
        ("1.0 * (x > 15)", BINOMIAL, "separated"),
        ("1.0 * (x > 25) + (x == 20) * (index > 11)", BINOMIAL, "separated"),
        ("x * (g == 'a')", BINOMIAL | {"family": "poisson"}, "separated"),
        ("x * x", SATURATING, "does not converge"),
        ("x / (x == 10) * 0", {}, "cannot estimate"),
    ],
)
def test_a_failed_fit_names_its_cause_and_the_design_goes_on(response, settings, cause):
    runs = made()
    runs["y"] = eval(response, {"x": runs.x, "g": runs.g, "index": runs.index})
    with warned(cause):
        design = fit(runs, runs=26, **settings)
    assert design.new_runs == 3 and design.coefficients is None and cause in design.fit["failure"]


@pytest.mark.parametrize(
    ("runs", "settings", "cause"),
    [
        (made().assign(y=2), BINOMIAL, "must be 1/0"),
        (made().assign(y=0.5), BINOMIAL | {"family": "poisson"}, "must be a count"),
        (made().assign(y=1, count=2), {"runs": 50}, "one row a run"),
        (made().assign(Yield=1), {}, "`y`"),
        (made().assign(y=["spilt", *range(22)]), {}, "spilt"),
    ],
)
def test_responses_that_cannot_be_used_are_refused(runs, settings, cause):
    with pytest.raises(optrial.InputError, match=cause):
        fit(runs, **settings)


def test_the_manuals_study_learns_over_three_batches(folder):
    spec = copy_example("dose_response", folder)[0]
    for batch in (1, 2, 3):
        done = optrial.run(spec)
        sheet = pd.read_csv(done.out / "run_sheet.csv")
        assert len(sheet) == 8 * batch and sheet["effect"].isna().sum() == 8
        assert not done.result["warnings"] and not computed(optrial.run(spec).result)
        new = sheet["dose"][sheet["effect"].isna()]
        middle = new[new.between(1, 99)]
        assert middle.between(5, 9).all() == (batch > 1) and len(middle)
        fill_in_doses(folder)
    final = optrial.run(spec).result["design"]
    assert final["new_runs"] == 0 and abs(final["fit"]["best"]["setting"]["dose"] - 16) <= 1
    assert "Verified." in command("verify").stdout


def test_runs_that_await_their_response_count_towards_the_batch(folder):
    spec = copy_example("dose_response", folder)[0]
    optrial.run(spec)
    fill_in_doses(folder)
    sheet = pd.read_csv(optrial.run(spec).out / "run_sheet.csv")
    for known in (0, 3):
        sheet.loc[8 : 7 + known, "effect"] = 60 * sheet["dose"] / (8 + sheet["dose"])
        sheet.to_csv(Path("data/doses.csv"), index=False)
        after = pd.read_csv(optrial.run(spec).out / "run_sheet.csv")
        assert len(after) == 16 + known and after["dose"][:16].equals(sheet["dose"])


def test_a_sheet_that_went_through_a_spreadsheet_loses_nothing_and_repeats_nobody(folder):
    units = pd.DataFrame({"id": [f"{k:03}" for k in range(1, 13)], "x": range(12)})
    units.to_csv("units.csv", index=False)
    Path("done.csv").write_text("id,x,y\n")
    design = {"candidates": "units.csv", "model": "x", "family": "binomial", "parameters": [0, 0.1]}
    spec = {"design": design | {"fixed_runs": "done.csv", "response": "y", "runs": 12, "batch": 4}}
    first = pd.read_csv(optrial.run(spec).out / "run_sheet.csv")
    first = first.assign(y=["yes", "no", "no", "yes"], notes=["", "spilt", "", "late"]).drop(
        index=2
    )
    first.to_csv("done.csv", index=False)
    done = optrial.run(spec)
    second = pd.read_csv(done.out / "run_sheet.csv", keep_default_na=False)
    assert second["id"].is_unique and "leading zeros" in " ".join(done.result["warnings"])
    assert second["run"].tolist() == [1, 2, 4, 5, 6, 7, 8]
    assert (
        second[["y", "notes"]][:3].to_numpy().tolist() == first[["y", "notes"]].to_numpy().tolist()
    )


def test_each_batch_gets_its_share_of_the_constraints():
    rules = [{"sum": "1 + 9 * x", "max": 48}, {"where": "x == 0.5", "min": 4}]
    given, runs = {"factors": {"x": [0, 0.5, 1]}, "model": "x", "runs": 12, "batch": 4}, None
    for batch in (1, 2, 3):
        table = optrial.optimal_design(constraints=rules, fixed_runs=runs, **given).table
        runs = table.loc[table.index.repeat(table["count"]), ["x"]]
        assert len(runs) == 4 * batch and (1 + 9 * runs["x"]).sum() <= 16 * batch
    assert (runs["x"] == 0.5).sum() >= 4


def test_a_fit_puts_no_pole_among_the_candidates():
    runs = pd.DataFrame({"x": [0, 0, 0, 17, 18, 18, 100, 100]})
    runs["y"] = [-4.8, -2.1, 1.9, 32.6, 47.4, 44.2, 44.9, 35.2]
    with warned("does not converge"):
        design = fit(runs, runs=10, factors={"x": {"min": 0, "max": 100, "step": 1}}, **SATURATING)
    assert not design.fit["fitted"]


def test_separated_trials_under_a_nonlinear_mean_are_a_failed_fit():
    runs = pd.DataFrame({"x": [2.6, 1.9, 0.5, 3.3, 1.2], "y": [1, 0, 0, 1, 0]})
    model = {"model": None, "mean": "expit(a * (x - b))", "parameters": {"a": 1, "b": 2}}
    with warned("was not fitted"):
        design = fit(runs, factors={"x": [0.5, 2, 4]}, family="binomial", runs=9, **model)
    assert design.new_runs == 4 and design.coefficients is None


@pytest.mark.parametrize(
    ("header", "response", "accepted"),
    [("x,Y,count\n", "y", True), ("x,z\n", "y", False), ("x,y\n", None, False), ("\n", "y", False)],
)
def test_a_sheet_may_have_no_rows_only_if_it_names_the_response(folder, header, response, accepted):
    Path("done.csv").write_text(header)
    design = {"factors": FACTORS, "model": "x", "runs": 4, "fixed_runs": "done.csv"}
    spec = {"design": design | {"response": response}}
    if accepted:
        assert optrial.run(spec).result["design"]["new_runs"] == 4
        assert "done.csv (sha256" in command("show").stdout
    else:
        with pytest.raises(optrial.InputError, match=r"done\.csv (has no rows of data|is empty)"):
            optrial.run(spec)
