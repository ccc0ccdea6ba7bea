"""From 100 measured runs to a decision, with and without the report, beside statsmodels."""

import tempfile
from contextlib import chdir

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import optrial
from benchmarks.common import show, timed
from benchmarks.trials import run

FACTORS = {name: {"min": -1, "max": 1} for name in "abcde"}
MODEL = "quadratic(a, b, c, d, e)"
PEER = "(a + b + c + d + e)**2 + I(a**2) + I(b**2) + I(c**2) + I(d**2) + I(e**2)"
GOAL = {"y": {"low": 8, "best": 14}, "z": {"low": 3, "best": 5, "high": 7}}
CASES = {
    "one response": {"response": "y"},
    "reduced": {"response": "y", "reduce": "backward"},
    "two responses, reduced and traded off": {
        "response": ["y", "z"],
        "reduce": "backward",
        "goal": GOAL,
    },
}


def _anova(runs, responses):
    return [sm.stats.anova_lm(smf.ols(f"{y} ~ {PEER}", runs).fit(), typ=3) for y in responses]


def _reported(runs, keys):
    return optrial.fit_runs(runs, model=MODEL, **keys).report("report.html")


def analysis():
    rng, rows = np.random.default_rng(0), []
    runs = pd.DataFrame(rng.choice([-1.0, 0, 1], (100, 5)), columns=list(FACTORS))
    runs["y"] = runs.eval("10 + 2 * a - b + a * b - 2 * c**2") + rng.normal(size=100)
    runs["z"] = runs.eval("5 + a + d - e**2") + rng.normal(size=100)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        runs.to_csv("runs.csv", index=False)
        for name, keys in CASES.items():
            peer, theirs = timed(_anova, runs, np.ravel(keys["response"]), repeats=3)
            found, alone = timed(optrial.fit_runs, runs, model=MODEL, repeats=3, **keys)
            assert "reduce" in keys or np.isclose(found.anova["F"][0], peer[0]["F"]["a"])
            design = {"factors": FACTORS, "model": MODEL, "runs": 100, "fixed_runs": "runs.csv"}
            whole = min(run({"design": design | keys})[0] for _ in range(2))
            rows.append([name, theirs, alone, timed(_reported, runs, keys, repeats=3)[1], whole])
    header = [
        "100 runs",
        "statsmodels' ANOVA, s",
        "`fit_runs`, s",
        "with its report, s",
        "`run`, s",
    ]
    show("Analysis", header, rows)


BENCHMARKS = [analysis]
