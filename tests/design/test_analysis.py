"""Tests of effects, reduction and goodness of fit, against statsmodels and published analyses."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import ROOT, warned

import optrial

HAY = pd.read_csv(ROOT / "data/bermudagrass.csv").set_axis(["n", "p", "k", "hay"], axis=1)


def factorial(count):
    return pd.DataFrame(itertools.product([-1, 1], repeat=count), columns=list("ABCD")[:count])


def untidy(seed=0, size=40):
    """Unbalanced runs, far from 0."""
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame(
        {"x": rng.choice([100, 150, 200], size), "g": rng.choice(list("abc"), size)}
    )
    runs["w"] = np.append([5, 9], rng.uniform(5, 9, size - 2))
    runs["cx"], runs["cw"] = (runs["x"] - 150) / 50, (runs["w"] - 7) / 2
    runs["y"] = 9 + runs["cx"] * (1 + runs["cw"]) + (runs["g"] == "b") + rng.normal(size=size)
    return runs


def test_effects_are_tested_last_at_the_centre_whatever_their_units():
    runs = untidy()
    found = optrial.fit_runs(runs, "y", model="x * g + x * w + I(x**2)")
    peer = smf.ols("y ~ cx * C(g, Sum) + cx * cw + I(cx**2)", runs).fit()
    theirs = sm.stats.anova_lm(peer, typ=3)
    theirs.index = theirs.index.str.replace("C(g, Sum)", "g").str.replace(
        "c([xw])", r"\1", regex=True
    )
    ours = found.anova.set_index("effect").rename({"I(x**2)": "I(x ** 2)"})
    assert ours[["df", "F", "p_value"]].to_numpy() == pytest.approx(
        theirs.loc[ours.index, ["df", "F", "PR(>F)"]].to_numpy()
    )
    assert ours.loc["x", ["estimate", "std_error"]].tolist() == pytest.approx(
        [peer.params["cx"], peer.bse["cx"]]
    )
    assert np.isnan(ours["estimate"]["g"])


@pytest.mark.parametrize("blocked", [False, True])
def test_the_summary_and_both_intervals_are_those_of_least_squares(blocked):
    runs = untidy().assign(block=np.arange(40) % 4) if blocked else untidy()
    keys = {"blocks": {"fixed": True}} if blocked else {}
    found = optrial.fit_runs(runs, "y", model="x * w + g", **keys)
    peer = smf.ols("y ~ x * w + g" + " + C(block)" * blocked, runs).fit()
    press = np.sum(peer.get_influence().resid_press ** 2)
    assert found.fit_summary.iloc[0, 1:5].tolist() == pytest.approx(
        [np.sqrt(peer.scale), peer.rsquared, peer.rsquared_adj, 1 - press / peer.centered_tss]
    )
    best = found.best.iloc[0]
    at_best = runs.assign(x=best["x"], w=best["w"], g=best["g"])
    columns = smf.ols(peer.model.formula, pd.concat([at_best, runs])).exog[:40].mean(axis=0)
    theirs = peer.get_prediction(columns[None], transform=False).summary_frame().iloc[0]
    assert best["y":"y_run_high"].tolist() == pytest.approx(theirs.drop("mean_se").tolist())


def test_a_split_plot_tests_each_effect_in_its_own_stratum():
    rng = np.random.default_rng(0)
    cells = itertools.product(range(4), "uvw", ["low", "mid", "high"])
    runs = pd.DataFrame(cells, columns=["rep", "oven", "dose"]).assign(block=np.arange(36) // 3)
    runs["y"] = (
        2 * rng.normal(size=12)[runs["block"]] + (runs["dose"] == "high") + rng.normal(size=36)
    )
    found = optrial.fit_runs(runs, "y", model="oven * dose", hard_to_change="oven")
    plots = runs.groupby(["block", "oven"], as_index=False)["y"].mean()
    between = sm.stats.anova_lm(smf.ols("y ~ oven", plots).fit())
    runs["centred"] = runs["y"] - runs.groupby("block")["y"].transform("mean")
    within = sm.stats.anova_lm(smf.ols("centred ~ oven * dose", runs).fit())["sum_sq"]
    ours = found.anova.set_index("effect")
    assert ours["error_df"].tolist() == [9, 18, 18]
    assert ours["F"][["oven", "oven:dose"]].tolist() == pytest.approx(
        [between["F"]["oven"], within["oven:dose"] / 4 / (within["Residual"] / 18)], rel=1e-5
    )
    # A confirming run is in a new whole plot.
    best, fit = found.best.iloc[0], found.fit
    margins = best["y_high"] - best["y"], best["y_run_high"] - best["y"]
    extra = stats.t.ppf(0.975, 9) ** 2 * fit["sigma"] ** 2 * (1 + fit["variance_ratio"])
    assert margins[1] ** 2 - margins[0] ** 2 == pytest.approx(extra)


def test_lenths_own_example():
    """The effects on a weld's strength in Lenth (1989), whose pseudo standard error is 0.225."""
    effects = [
        0.13,
        -0.15,
        -0.30,
        -0.15,
        0.40,
        -0.03,
        0.37,
        0.40,
        -0.05,
        0.42,
        0.13,
        0.13,
        -0.37,
        2.15,
        3.10,
    ]
    runs = factorial(4)
    columns = smf.ols("A ~ A * B * C * D", runs).exog[:, 1:]
    runs["y"] = 40 + columns @ effects / 2
    found = optrial.fit_runs(runs, "y", model="A * B * C * D")
    assert 2 * found.anova["std_error"].to_numpy() == pytest.approx(0.225)
    assert (found.anova["error_df"] == 5).all() and (found.anova["p_value"] < 0.05).sum() == 2
    assert "by Lenth's method" in str(found)


def test_reducing_a_saturated_model_does_not_promote_its_noise():
    runs = factorial(4).eval("y = 5 * A + 4 * A * C")
    runs["y"] += np.random.default_rng(1).normal(size=16)
    found = optrial.fit_runs(runs, "y", model="A * B * C * D", reduce="backward")
    assert found.coefficients["term"].tolist() == ["Intercept", "A", "C", "A:C"]


def test_correlated_effects_of_a_saturated_model_get_no_test():
    runs = pd.DataFrame(
        {"a": [0, 1, 0, 0], "b": [0, 0, 1, 0], "c": [0, 0, 0, 1], "y": [1, 2, 4, 8]}
    )
    with warned("`reduce` keeps that"):
        found = optrial.fit_runs(runs, "y", model="a + b + c", reduce="backward")
    assert found.anova["p_value"].isna().all() and found.anova["kept"].all()
    assert "cannot be tested" in str(found) and found.best["y"][0] == pytest.approx(12)


@pytest.mark.parametrize("seed", range(4))
def test_backward_elimination_is_that_of_refitting_by_hand(seed):
    runs = untidy(seed)
    theirs = {
        "x": "cx",
        "w": "cw",
        "g": "C(g, Sum)",
        "I(x**2)": "I(cx ** 2)",
        "I(w**2)": "I(cw ** 2)",
    }
    theirs |= {"x:w": "cx:cw", "x:g": "cx:C(g, Sum)", "w:g": "cw:C(g, Sum)"}
    dropped = []
    while theirs:
        peer = smf.ols("y ~ " + " + ".join(theirs.values()), runs).fit()
        p_values = sm.stats.anova_lm(peer, typ=3)["PR(>F)"]
        free = [e for e in theirs if not any(e in other and e != other for other in theirs)]
        weakest = max(free, key=lambda effect: p_values[theirs[effect]])
        if p_values[theirs[weakest]] <= 0.05:
            break
        dropped.append(weakest)
        del theirs[weakest]
    found = optrial.fit_runs(runs, "y", model="quadratic(x, w, g)", reduce="backward")
    assert found.fit["responses"][0]["dropped"] == dropped
    assert found.fit_summary["r2"][0] == pytest.approx(peer.rsquared)
    assert set(found.anova.query("not kept")["effect"]) == set(dropped) and "flatter" in str(found)


def test_a_mixture_keeps_its_components_and_pure_noise_keeps_nothing():
    rng = np.random.default_rng(0)
    blends = pd.DataFrame(rng.dirichlet([1, 1, 1], 30), columns=list("abc"))
    blends["y"] = 5 + rng.normal(size=30)
    found = optrial.fit_runs(blends, "y", model="0 + (a + b + c)**2", reduce="backward")
    assert found.coefficients["term"].tolist() == ["a", "b", "c"]
    assert found.best[["a", "b", "c"]].sum(axis=1)[0] == pytest.approx(1)
    assert found.fit_summary["r2"][0] == pytest.approx(smf.ols("y ~ a + b", blends).fit().rsquared)
    found = optrial.fit_runs(blends, "y", model="a * b", reduce="backward")
    assert "no setting is predicted to be better" in str(found)


def test_a_component_is_tested_at_the_centre_of_a_narrow_region():
    rng = np.random.default_rng(0)
    blends = pd.DataFrame(itertools.product([0.4, 0.45, 0.5], [0.3, 0.35, 0.4]), columns=["a", "b"])
    blends = pd.concat([blends.assign(c=1 - blends["a"] - blends["b"])] * 2, ignore_index=True)
    blends["y"] = 30 * blends["a"] + 10 * blends["c"] + rng.normal(0, 0.1, 18)
    found = optrial.fit_runs(blends, "y", model="0 + (a + b + c)**2").anova.set_index("effect")
    # From (0.45, 0.35, 0.2), b and c give way in the ratio of 0.05 to 0.1 above their floors.
    a, b, c, move = 0.45, 0.35, 0.2, np.array([1, -1 / 3, -2 / 3])
    gradient = np.array([*np.eye(3), [b, a, 0], [c, 0, a], [0, c, b]]) @ move
    peer = smf.ols("y ~ 0 + (a + b + c)**2", blends).fit().t_test(gradient / 20)
    ours = found.loc["a", ["estimate", "std_error"]].tolist()
    assert ours == pytest.approx([peer.effect.item(), peer.sd.item()])


def test_rounded_blends_stay_a_mixture_also_under_a_condition():
    lattice = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0.5, 0.51, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    blends = pd.DataFrame([*lattice, (0.33, 0.33, 0.33)] * 2, columns=list("abc"))
    blends["y"] = blends @ [10, 12, 15] + np.random.default_rng(0).normal(0, 0.4, 14)
    with warned("nearly meet a + b + c == 1"):
        found = optrial.fit_runs(blends, "y", model="0 + a + b + c", where="c <= 0.3")
    assert found.best.iloc[0, :3].tolist() == pytest.approx([0, 0.7, 0.3], abs=1e-4)
    unexplained = smf.ols("y ~ 0 + a + b + c", blends).fit().ssr / blends["y"].var() / 13
    assert found.fit_summary["r2"][0] == pytest.approx(1 - unexplained)


def test_overdispersion_extrapolation_and_open_intervals_are_named():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"x": [0, 1, 2] * 8, "even": rng.poisson(30, 24)})
    runs["wild"] = rng.negative_binomial(2, 0.05, 24)
    found = optrial.fit_runs(runs, ["even", "wild"], model="x", family="poisson")
    peer = smf.glm("wild ~ x", runs, family=sm.families.Poisson()).fit()
    assert f"wild varies {peer.scale * peer.pearson_chi2 / 22:.1f} times" in str(found)
    assert "even varies" not in str(found)
    assert "extrapolation" not in str(found)
    runs["y"] = 1 / (1 - 0.3 * runs["x"] + rng.normal(0, 0.05, 24))
    wider = {"x": {"min": 0, "max": 3.2}}
    found = optrial.fit_runs(runs, "1 / y", model="x", factors=wider, goal="min")
    assert "went that far in x" in str(found)
    assert "or more, with no upper limit" in str(found)


def test_one_mistyped_response_asks_for_no_transformation():
    runs = untidy()
    runs.loc[5, "y"] *= 10
    with warned("far from"):
        found = optrial.fit_runs(runs, "y", model="x * w + g")
    assert "Box and Cox" not in str(found)


def test_the_fertilizer_trial_gives_the_published_coefficients_and_optimum():
    """Table 2 of Welch, Adams and Carmon (1963), and the grid search in agridat's manual."""
    model = "quadratic(n, p, k) + n:p:k"
    found = optrial.fit_runs(HAY / [100, 100, 100, 1], "hay", model=model)
    published = {"Intercept": 1.943, "n": 2.007, "p": 1.471, "I(n**2)": -0.3315, "n:p:k": 0.02789}
    ours = found.coefficients.set_index("term")["estimate"]
    assert ours[list(published)].to_dict() == pytest.approx(published, rel=1e-3)
    income = optrial.fit_runs(HAY, "25 * hay - 0.12 * n - 0.18 * p - 0.07 * k", model=model)
    assert income.best.iloc[0, :3].tolist() == pytest.approx([300, 71, 148], rel=0.025)


@pytest.mark.parametrize(
    ("text", "forward"),
    [
        ("log(y)", np.log),
        ("1 / sqrt(y)", lambda y: y**-0.5),
        ("log(y / (100 - y))", lambda y: np.log(y / (100 - y))),
        ("-(y + 1)**(1/3)", lambda y: -((y + 1) ** (1 / 3))),
    ],
)
def test_a_transformed_response_is_predicted_in_its_own_units_too(text, forward):
    runs = untidy()
    found = optrial.fit_runs(runs, text, model="x + w")
    plain = optrial.fit_runs(runs.assign(t=forward(runs["y"])), "t", model="x + w")
    fitted = plain.best.iloc[0]["t":"t_run_high"].to_numpy(float)
    assert found.best.iloc[0][text : f"{text}_run_high"].tolist() == pytest.approx(fitted)
    measured = found.best.iloc[0]["y":"y_run_high"].to_numpy(float)
    assert np.sort(forward(measured)) == pytest.approx(np.sort(fitted))
    assert measured[3] < measured[1] < measured[0] < measured[2] < measured[4]


def test_what_cannot_be_undone_is_not_predicted_in_the_measured_units():
    found = optrial.fit_runs(untidy(), ["(y - 9)**2", "y / w"], model="x + w")
    assert "y" not in found.best


@pytest.mark.parametrize(
    ("undo", "suggested"), [(np.exp, "log(y)"), (lambda t: 1 / t, "1 / y"), (lambda t: t, None)]
)
def test_box_and_cox_suggest_the_scale_on_which_the_model_is_true(undo, suggested):
    runs = untidy(size=60)
    linear = 3 + runs["cx"] + runs["cw"] + 0.1 * np.random.default_rng(1).normal(size=60)
    with warned(maybe=["far from"]):
        found = optrial.fit_runs(runs.assign(y=undo(linear)), "y", model="x + w")
    assert found.fit["responses"][0]["suggested"] == suggested


def test_successes_of_so_many_are_their_single_trials():
    rng = np.random.default_rng(0)
    runs = untidy(size=12).assign(total=rng.integers(5, 30, 12))
    runs["y"] = rng.binomial(runs["total"], 0.4 + 0.2 * runs["cx"])
    found = optrial.fit_runs(runs, "y", model="x + w", family="binomial", trials="total")
    peer = smf.glm("y + I(total - y) ~ cx + cw", runs, family=sm.families.Binomial()).fit()
    assert found.anova[["estimate", "std_error", "p_value"]].to_numpy() == pytest.approx(
        np.column_stack([peer.params, peer.bse, peer.pvalues])[1:], rel=1e-5
    )
    assert found.fit["lack_of_fit"]["statistic"] == pytest.approx(peer.deviance)
    assert found.fit_summary["r2"][0] == pytest.approx(1 - peer.deviance / peer.null_deviance)
    assert found.residuals["residual"].to_numpy() == pytest.approx(peer.resid_pearson, abs=1e-6)
    best = found.best.iloc[0]
    assert best["y_run_low"] < best["y_low"] < best["y"] < best["y_high"] < best["y_run_high"] <= 1


@pytest.mark.parametrize("x", [[0, 1, 2, 3], {"min": 0, "max": 3}])
def test_so_many_trials_a_run_give_so_many_times_the_information(x):
    keys = {
        "factors": {"x": x},
        "model": "x",
        "family": "binomial",
        "parameters": [-1, 1],
        "runs": 4,
    }
    single, several = (optrial.optimal_design(**keys, trials=count) for count in (None, 25))
    assert several.value == pytest.approx(single.value - 2 * np.log(25), abs=1e-4)
    assert several.least_power > single.least_power + 0.5


def test_each_response_uses_the_runs_that_have_it():
    runs = untidy().assign(z=lambda own: (own["y"] ** 2).mask(own.index < 3), later=np.nan)
    found = optrial.fit_runs(runs, ["y", "z", "later"], model="x + w")
    alone = optrial.fit_runs(runs[3:], "z", model="x + w", factors={"w": {"min": 5, "max": 9}})
    assert found.fit_summary["runs"].tolist() == [40, 37] and "not fitted to later" in str(found)
    assert found.anova["F"][2:].tolist() == pytest.approx(alone.anova["F"].tolist())


def test_new_runs_are_for_the_full_model_unless_the_reduced_one_is_asked_for():
    runs = pd.DataFrame({"x": [-1, 0, 1] * 3, "y": [1.0, 2.1, 3, 1.1, 1.9, 3.1, 0.9, 2, 2.9]})
    keys = {"factors": {"x": [-1, 0, 1]}, "model": "quadratic(x)", "runs": 15, "fixed_runs": runs}
    full, reduced = (
        optrial.optimal_design(**keys, response="y", reduce="backward", plan_for=model)
        for model in ("full", "reduced")
    )
    assert (full.counts.tolist(), reduced.counts.tolist()) == ([5, 5, 5], [6, 3, 6])
    pd.testing.assert_frame_equal(full.anova, reduced.anova)
    assert "chosen for the reduced model" in str(reduced)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"response": "log(y - 9)"}, "not a finite number in row"),
        ({"response": "x + w"}, "only factors"),
        ({"response": "log(yy)"}, "no column"),
        ({"response": ["y", "y"]}, "twice"),
        ({"response": "y", "trials": 3}, "only with `family: binomial`"),
        ({"response": "ceil(y)", "trials": 3, "family": "binomial"}, "from 0 to `trials`"),
        ({"response": "y > 9", "trials": "w", "family": "binomial"}, "whole number from 1"),
        ({"response": "y", "goal": {"z": {"low": 1, "best": 2}}}, "`z` is not a response"),
        ({"response": "y", "goal": {"y": {"best": 2}}}, "give `low`, `high` or both"),
        ({"response": "y", "goal": {"y": {"low": 2, "best": 2}}}, "must be above `low`"),
        ({"response": "(y - 9)**2", "goal": {"y": {"low": 1, "best": 2}}}, "cannot be predicted"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(keys, message):
    with pytest.raises(optrial.InputError, match=message):
        optrial.fit_runs(untidy(), model="x + w", **keys)
