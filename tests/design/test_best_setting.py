"""The best setting against dense grids, on random regions, models and goals; and its plots."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import quick_share, warned

import optrial

RANGE = {"min": 0, "max": 1}
REGIONS = {
    "box": None,
    "ball": "(a - 0.5)**2 + (b - 0.5)**2 + (c - 0.5)**2 <= 0.25",
    "wedge": "a + 2 * b <= 1.6 and c - a <= 0.7",
    "two parts": "a <= 0.3 or b >= 0.8",
    "mixture": "a + b + c == 1",
    "bounded mixture": "a + b + c == 1 and a + b >= 0.4 and c >= 0.1",
}


def grid(where, steps, kinds):
    levels = np.arange(steps + 1) / steps
    points = pd.MultiIndex.from_product([levels] * 3 + [kinds], names=list("abcg")).to_frame(
        index=False
    )
    return points[allowed(points, where)]


def allowed(points, where):
    loose = re.sub(r"a \+ b \+ c == 1", "abs(a + b + c - 1) < 1e-9", where or "a >= 0")
    return points.eval(loose.replace(" <= ", " <= 1e-9 + ").replace(" >= ", " >= -1e-9 + "))


def desirability(values, low=None, best=None, high=None):
    known = [(end, own) for end, own in ((low, 0), (best, 1), (high, 0)) if end is not None]
    return np.interp(values, *zip(*known, strict=True))


@pytest.mark.parametrize("seed", quick_share(range(360), 12))
def test_no_point_of_a_dense_grid_beats_the_best_setting(seed):
    rng = np.random.default_rng(seed)
    where = list(REGIONS.values())[seed % len(REGIONS)]
    kinds = ["u", "v", "w"][: rng.choice([1, 3])]
    stepped = rng.random() < 0.25
    factors = dict.fromkeys("abc", RANGE | {"step": 0.1} if stepped else RANGE)
    points = grid(where, 10 if stepped else 40, kinds)
    runs = points.sample(45, replace=True, random_state=seed).reset_index(drop=True)
    model = "(a + b + c)**2" + (
        " - 1" if "==" in (where or "") else " + I(a**2) + I(b**2) + I(c**2)"
    )
    model += " + g + g:a" * (len(kinds) > 1 and "==" not in (where or ""))
    names = ["y", "z", "t"][: rng.integers(1, 4)]
    columns = smf.ols(f"a ~ {model}", runs).exog
    for name in names:
        runs[name] = 3 * columns @ rng.normal(size=columns.shape[1]) + 0.1 * rng.normal(size=45)
    runs.loc[0, names[-1]] = np.nan
    goal = {}
    for name in names:
        ends = dict(
            zip(("low", "best", "high"), runs[name].quantile(np.sort(rng.random(3))), strict=True)
        )
        goal[name] = {
            k: v for k, v in ends.items() if k != rng.choice(["low", "high", "none"]) or k == "best"
        }
        goal[name] = goal[name] if len(goal[name]) > 1 else ends
    single = rng.random() < 0.25
    with warned(maybe=["far from", "disagree"]):
        found = optrial.fit_runs(
            runs, names, model=model, factors=factors, where=where, goal="min" if single else goal
        )

    def score(frame):
        means = {name: smf.ols(f"{name} ~ {model}", runs).fit().predict(frame) for name in names}
        if single:
            return -means["y"].to_numpy()
        return np.prod([desirability(means[n], **goal[n]) for n in names], axis=0) ** (
            1 / len(names)
        )

    assert allowed(found.best, where).all()
    assert score(found.best)[0] >= score(points).max() - 0.01
    reported = -found.best["y"][0] if single else found.best["desirability"][0]
    assert reported == pytest.approx(score(found.best)[0], abs=1e-6)
    assert single or (reported == 0) == ("No setting was found" in str(found))


RUNS = pd.DataFrame(itertools.product([0, 0.5, 1], [0, 0.5, 1], "uv"), columns=["a", "b", "g"])
RUNS["noise"] = 0.01 * np.random.default_rng(0).normal(size=18)


@pytest.mark.parametrize("levels", [RANGE, RANGE | {"levels": 11}])
@pytest.mark.parametrize(
    ("peak", "where", "ends", "on_condition"),
    [(0.4, None, {}, False), (1.5, None, {"a": "highest"}, False), (0.8, "a + b <= 1", {}, True)],
)
def test_the_summary_says_when_the_best_setting_is_on_the_edge(
    levels, peak, where, ends, on_condition
):
    runs = RUNS.eval(f"y = noise - (a - {peak})**2 - (b - 0.6)**2")
    factors = {"a": levels, "b": levels}
    found = optrial.fit_runs(runs, "y", model="quadratic(a, b)", factors=factors, where=where)
    best = found.fit["best"]
    assert (best["at_ends"], best["on_condition"]) == (ends, on_condition)
    assert ("edge of the region" in str(found)) == bool(ends or on_condition)


def test_a_goal_that_is_out_of_reach_gives_the_nearest_setting():
    goal = {"y": {"low": 5, "best": 6}, "z": {"best": 0, "high": 0.5}}
    runs = RUNS.eval("y = a + noise").eval("z = b + noise")
    found = optrial.fit_runs(runs, ["y", "z"], model="a + b", goal=goal)
    assert found.best["desirability"][0] == 0 and found.best["a"][0] == 1
    assert "misses the goal for y." in str(found)


def test_the_plots_show_what_the_model_predicts(tmp_path):
    runs = RUNS.assign(
        y=np.exp(RUNS["a"] * RUNS["b"] + RUNS["a"] * (RUNS["g"] == "v") + RUNS["noise"])
    )
    found = optrial.fit_runs(runs, "log(y)", model="a * b + a * g", where="a + b <= 1.5")
    peer = smf.ols("np.log(y) ~ a * b + a * g", runs).fit()
    slices = found._tables()["slices"].set_index(["plot", "factor"]).sort_index()
    main = slices.loc["main", "a"]
    both = [peer.predict(pd.DataFrame({"a": main["x"], "b": 0.5, "g": g})) for g in "uv"]
    assert main["y"].to_numpy() == pytest.approx(np.mean(both, axis=0))
    profile = slices.loc["profile", "b"]
    settings = pd.DataFrame(found.fit["best"]["setting"] | {"b": profile["x"].to_numpy()})
    theirs = np.exp(peer.get_prediction(settings).summary_frame()).where(
        settings.eval("a + b <= 1.5001")
    )
    assert profile[["y", "low", "high"]].to_numpy() == pytest.approx(
        theirs[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy(), nan_ok=True
    )
    page = found.report(tmp_path / "report.html").read_text("utf-8")
    titles = ["factors that matter", "Pareto", "Main effects", "Interactions", "Profile of y"]
    places = [page.index(title) for title in (*titles, "Contours of y", "Residuals of log(y)")]
    assert places == sorted(places)


def test_a_mixture_gets_ternary_contours_and_traces_that_stay_blends(tmp_path):
    blends = grid("a + b + c == 1", 4, ["u"]).reset_index(drop=True)
    blends["y"] = blends.eval("1 + a + 4 * a * b") + 0.01 * np.random.default_rng(0).normal(size=15)
    found = optrial.fit_runs(blends, "y", model="0 + (a + b + c)**2")
    trace = found._tables()["slices"].query("plot == 'profile' and factor == 'a'")
    assert trace["y"].to_numpy() == pytest.approx(
        1 + 5 * trace["x"] - 4 * trace["x"] ** 2, abs=0.05
    )
    assert "Ternary contours of y" in found.report(tmp_path / "report.html").read_text("utf-8")
