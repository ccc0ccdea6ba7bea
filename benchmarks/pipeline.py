"""Start-up, the cache, compilation and the table reader."""

import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import show, timed
from optrial.spec.base import Reading
from optrial.tables.read import read_table

# Compiles the kernels of listed designs, of assignments, and of networks.
_MOST_KERNELS = """
import optrial, pandas
optrial.optimal_design([[1, 0], [0, 1]], 2)
optrial.partition([[1], [2]])
edges = pandas.DataFrame({"source": [0], "target": [1]})
contrast = ["z == 1", "z + treated_neighbors == 0"]
coins = {"kind": "bernoulli", "probability": 0.5}
optrial.variance_bound(3, coins, network=edges, contrast=contrast)
"""
_A_REGION = """
import optrial
optrial.optimal_design(factors={"x": {"min": 0, "max": 1}}, model="x + I(x**2)", runs=3)
"""


def startup():
    optrial, study = (
        Path(sys.executable).with_name("optrial"),
        Path(__file__).parents[1] / "conf/study.yaml",
    )
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*command, repeats=1, **environment):
            options = {
                "cwd": folder,
                "env": os.environ | environment,
                "capture_output": True,
                "check": True,
            }
            return timed(subprocess.run, command, repeats=repeats, **options)[1]

        cold, warm = (
            seconds(sys.executable, "-c", _MOST_KERNELS, NUMBA_CACHE_DIR=folder) for _ in range(2)
        )
        first, again = (
            seconds(sys.executable, "-c", _A_REGION, NUMBA_CACHE_DIR=folder) for _ in range(2)
        )
        rows = [
            ["`import optrial`", seconds(sys.executable, "-c", "import optrial", repeats=3)],
            ["`optrial --help`", seconds(optrial, "--help", repeats=3)],
            ["compiling for lists, `assign` and `variance`, once", cold - warm],
            ["compiling for regions and blocks, once", first - again],
            ["the demo study", seconds(optrial, "run", study, "--no-server")],
            [
                "the demo study, all cached",
                seconds(optrial, "run", study, "--no-server", repeats=3),
            ],
        ]
    show("Start-up", ["what", "s"], rows)


def reader():
    rng, rows = np.random.default_rng(0), []
    for count in (100_000, 1_000_000):
        columns = {
            "id": np.arange(count),
            "x": rng.normal(size=count).round(4),
            "age": rng.integers(99, size=count),
            "town": rng.choice(list("abcde"), count),
        }
        raw = pd.DataFrame(columns).to_csv(index=False).encode()
        ours = timed(read_table, raw, "t.csv", Reading(), {"id": "id"}, print, repeats=3)[1]
        rows.append(
            [count, ours, timed(lambda raw=raw: pd.read_csv(io.BytesIO(raw)), repeats=3)[1]]
        )
    show("Reading a CSV of four columns", ["rows", "optrial, s", "pandas.read_csv, s"], rows)


BENCHMARKS = [startup, reader]
