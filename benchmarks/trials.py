"""Large trials, from a CSV to an interval, beside the tools that people use for them.

The peers are optional: pyfixest and statsmodels from PyPI, and R with estimatr and data.table.
"""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import yaml

from benchmarks.common import show
from benchmarks.variance import SPILLOVER

OPTRIAL = str(Path(sys.executable).with_name("optrial"))
USE = {"units": "units.csv", "treatment": "z", "outcome": "y"}
SLOPES = "a + b + c"


def measured(command):
    """Its seconds, its peak GB and what it printed. Nothing is cached from before."""
    shutil.rmtree(".optrial", ignore_errors=True)
    started = time.perf_counter()
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )
    said, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    assert not status, command
    return time.perf_counter() - started, usage.ru_maxrss / 1e6, said


def run(spec):
    Path("spec.yaml").write_text(yaml.safe_dump(spec))
    seconds, memory, said = measured([OPTRIAL, "run", "spec.yaml", "--json", "--no-server"])
    return seconds, memory, json.loads(said)


def _python(module, code):
    if importlib.util.find_spec(module):
        return [sys.executable, "-c", f"import pandas as pd\nd = pd.read_csv('units.csv')\n{code}"]


def _peers(kind):
    """Each prints its standard error last."""
    formula = f"y ~ z * ({SLOPES})" if kind == "Lin" else "y ~ z"
    centre = "d[list('abc')] -= d[list('abc')].mean()\n" * (kind == "Lin")
    clustered = kind == "clusters"
    fixest = "{'CRV1': 'home'}" if clustered else "'hetero'"
    models = "'cluster', cov_kwds={'groups': d['home']}" if clustered else "'HC1'"
    r = {
        "complete": "difference_in_means(y ~ z, d)$std.error",
        "clusters": "lm_robust(y ~ z, d, clusters = home, se_type = 'stata')$std.error['z']",
        "Lin": f"lm_lin(y ~ z, ~ {SLOPES}, d)$std.error['z']",
    }[kind]
    return [
        shutil.which("Rscript")
        and ["Rscript", "-e", f"d <- data.table::fread('units.csv'); cat(estimatr::{r})"],
        _python(
            "pyfixest",
            f"{centre}import pyfixest as pf\n"
            f"print(pf.feols('{formula}', d, vcov={fixest}).se()['z'])",
        ),
        _python(
            "statsmodels",
            f"{centre}import statsmodels.formula.api as sm\n"
            f"print(sm.ols('{formula}', d).fit(cov_type={models}).bse['z'])",
        ),
    ]


def million():
    rng, size, rows = np.random.default_rng(0), 10**6, []
    for kind in ("complete", "clusters", "Lin"):
        home = (
            np.sort(rng.integers(size // 3, size=size)) if kind == "clusters" else np.arange(size)
        )
        units = pd.DataFrame({"z": (rng.random(size) < 0.25)[home] * 1})
        design, settings = {}, {}
        if kind == "clusters":
            units["home"], design = home, {"clusters": "home"}
        if kind == "Lin":
            units[list("abc")], settings = (
                rng.normal(size=(size, 3)),
                {"estimator": "lin", "model": SLOPES},
            )
        units["y"] = units.get("a", 0) + rng.normal(size=size)[home] + rng.normal(size=size)
        call = f"optrial.variance_bound(d, {design}, treatment='z', **{settings})"
        ours = _python(
            "optrial", f"import optrial\nprint(optrial.estimate_effect({call}, 'z', 'y').std_error)"
        )
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            units.round(3).to_csv("units.csv", index=False)
            spec = {"variance": USE | settings | {"randomization": design}}
            seconds, memory, result = min((run(spec) for _ in range(2)), key=lambda found: found[0])
            times = []
            for command in [ours, *_peers(kind)]:
                best = command and min(measured(command) for _ in range(2))
                times.append(best[0] if best else np.nan)
                assert not best or np.isclose(
                    float(best[2].split()[-1]), result["variance"]["std_error"], 1e-3
                )
        fastest = np.nanmin(times[1:])
        rows.append(
            [kind, *times[1:], times[0], times[0] / fastest, seconds, seconds / fastest, memory]
        )
    peers = ["estimatr, s", "pyfixest, s", "statsmodels, s"]
    show(
        "A million units", ["design", *peers, "Python, s", "ratio", "`run`, s", "ratio", "GB"], rows
    )


def _on_network(graph, rng, design):
    """Writes the files. Returns the spec, and the true standard error of Hájek's estimate."""
    links, base, estimates = nx.adjacency_matrix(graph), rng.normal(size=len(graph)), []
    weights = 0.8 ** -links.sum(axis=1)
    for _ in range(3000):
        z = (
            rng.permutation(len(graph)) < len(graph) // 5
            if not design
            else rng.random(len(graph)) < 0.2
        )
        estimates.append(
            base[z].mean() - np.average(base, weights=weights * (~z & (links @ z == 0)))
        )
    pd.DataFrame({"id": list(graph), "z": z * 1, "y": base + z}).to_csv("units.csv", index=False)
    nx.to_pandas_edgelist(graph).to_csv("edges.csv", index=False)
    spec = {"network": "edges.csv", "randomization": design, "contrast": SPILLOVER["contrast"]}
    return {"variance": USE | spec}, np.std(estimates)


def _plain(size, rng, levels=0, **settings):
    z, county = rng.permutation(size) < size // 2, rng.integers(levels or 1, size=size)
    units = pd.DataFrame({"z": z * 1, "y": county % 3 + rng.normal(size=size)})
    units.assign(county=[f"c{k}" for k in county]).to_csv("units.csv", index=False)
    return {"variance": USE | {"randomization": {}} | settings}, 2 / np.sqrt(size)


def _from_draws(size, rng):
    """The time covers the assignment too."""
    units = pd.DataFrame(rng.normal(size=(size, 3)), columns=list("abc")).assign(id=range(size))
    units.to_csv("units.csv", index=False)
    assign = {"units": "units.csv", "model": SLOPES, "treated_share": 0.3, "draws": 1000}
    spec = {"assign": assign | {"time_limit": 5}}
    run(spec)
    z = pd.read_csv("results/spec/assignment.csv")["treated"]
    units.assign(z=z, y=units["a"] + units["b"] + rng.normal(size=size)).to_csv(
        "y.csv", index=False
    )
    shutil.rmtree("spec.ledger")
    variance = {"outcomes": "y.csv", "treatment": "z", "outcome": "y"}
    return spec | {"variance": variance}, 1 / np.sqrt(0.21 * size)


def sizes():
    rng, coins, rows = np.random.default_rng(0), {"kind": "bernoulli", "probability": 0.2}, []
    cases = {
        "4,000 units": lambda: _plain(4000, rng),
        "the same, `matrices: false`": lambda: _plain(4000, rng, matrices=False),
        "100,000, Lin on 200 columns": lambda: _plain(
            100_000, rng, 200, estimator="lin", model="county"
        ),
        "50,000 assigned with 1,000 draws": lambda: _from_draws(50_000, rng),
        "a network of 750 with hubs": lambda: _on_network(
            nx.powerlaw_cluster_graph(750, 3, 0.8, 0), rng, coins
        ),
        "a small world of 100,000": lambda: _on_network(
            nx.watts_strogatz_graph(10**5, 4, 0.1, 0), rng, coins
        ),
        "the same, with a set count": lambda: _on_network(
            nx.watts_strogatz_graph(10**5, 4, 0.1, 0), rng, {}
        ),
        "a random network of 100,000": lambda: _on_network(
            nx.gnm_random_graph(10**5, 2 * 10**5, 0), rng, coins
        ),
    }
    for name, write in cases.items():
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            spec, error = write()
            seconds, memory, result = run(spec)
        rows.append([name, seconds, memory, result["variance"]["std_error"] / error])
    show("Sizes", ["trial", "s", "GB", "standard error / true"], rows)


BENCHMARKS = [million, sizes]
