"""Ratios, rates, compliers, times and factorials: their coverage, and their cost in large trials.

lifelines needs an older pandas, so it gets an environment of its own.
"""

import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd

import optrial
from benchmarks.common import environment_with, show, timed
from benchmarks.trials import run
from tests.effect_trials import DESIGNS, OUTCOMES, coverage

RUNS = 1000
TIMES = {"outcome": "time", "event": "event"}
MEASURES = {
    "difference": {"outcome": "y"},
    "ratio": {"outcome": "sick", "measure": "ratio"},
    "odds ratio": {"outcome": "sick", "measure": "odds_ratio"},
    "rate": {"outcome": "sick", "per": "time"},
    "weights": {"outcome": "y", "weights": "time"},
    "difference and compliers": {"outcome": "y", "received": "took"},
    "hazard ratio": TIMES,
    "hazard ratio, survival and restricted mean": TIMES | {"horizon": 1},
}
LIFELINES = """
import sys, time
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
d = pd.read_csv("units.csv")[["z", "time", "event"]].head(int(sys.argv[1]))
started = time.perf_counter()
cox = CoxPHFitter().fit(d, "time", "event", robust=sys.argv[2] == "True")
curves = [KaplanMeierFitter().fit(arm["time"], arm["event"]) for _, arm in d.groupby("z")]
survival = [curve.predict(1.0) for curve in curves]
means = [restricted_mean_survival_time(curve.survival_function_, 1.0) for curve in curves]
print(time.perf_counter() - started, cox.hazard_ratios_["z"], survival[1] - survival[0])
"""


def measures():
    rows = []
    for kind in OUTCOMES:
        found = [coverage(kind, design, RUNS) for design in DESIGNS]
        for name in found[0]:
            cells = [f"{100 * each[name][0]:.1f} ({each[name][1]:.2f})" for each in found]
            rows.append([f"{kind}: {name.replace('_', ' ')}", *cells])
    show("Measures of effect", ["effect", *DESIGNS], rows)


def _trial(size):
    rng = np.random.default_rng(0)
    z = rng.random(size) < 0.25
    time, end = rng.exponential(1 + z / 2), 3 * rng.random(size)
    columns = {"z": z * 1, "y": rng.normal(size=size), "sick": (rng.random(size) < 0.2) * 1}
    columns |= {"took": z * (rng.random(size) < 0.7) * 1, "event": (time < end) * 1}
    return pd.DataFrame(columns | {"time": np.minimum(time, end)}).round(6)


def _analysed(units, keys):
    bound = optrial.variance_bound(units, {}, treatment="z")
    return optrial.estimate_effect(bound, "z", randomization_test=False, **keys).effects


def million_measures():
    units, found = _trial(10**6), []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        units.to_csv("units.csv", index=False)
        for keys in MEASURES.values():
            analysis = {"units": "units.csv", "treatment": "z", "randomization": {}} | keys
            whole = min(run({"variance": analysis})[0] for _ in range(2))
            found.append((timed(_analysed, units, keys, repeats=5)[1], whole))
    rows = [
        [name, inside, inside / found[0][0], whole, whole / found[0][1]]
        for name, (inside, whole) in zip(MEASURES, found, strict=True)
    ]
    show("A million units", ["measure", "Python, s", "ratio", "`run`, s", "ratio"], rows)


def lifelines():
    python, rows = environment_with("lifelines", "lifelines==0.30.3"), []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        (units := _trial(10**6)).to_csv("units.csv", index=False)
        Path("peer.py").write_text(LIFELINES)
        for size, robust in ((10**4, True), (10**4, False), (10**6, False)):
            said = subprocess.check_output(
                [python, "-Wignore", "peer.py", str(size), str(robust)], text=True
            )
            seconds, *figures = map(float, said.split())
            effects, ours = timed(_analysed, units.head(size), TIMES | {"horizon": 1}, repeats=3)
            assert np.allclose(effects["estimate"][:2], figures, rtol=1e-4)
            rows.append([f"{size:,}", "robust" if robust else "model-based", seconds, ours])
    show("Times to an event", ["units", "its error", "lifelines, s", "optrial, s"], rows)


BENCHMARKS = [measures, million_measures, lifelines]
