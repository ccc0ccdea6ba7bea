"""How soon each method stops, at its time limit and on Ctrl-C."""

import os
import signal
import threading
import time
import warnings

import numpy as np
import pandas as pd

import optrial
from benchmarks.common import in_processes, show


def gaussian(rows, columns):
    return np.random.default_rng(0).normal(size=(rows, columns))


def design(shape, runs, **settings):
    return optrial.optimal_design, (gaussian(*shape), runs), {"max_replicates": 3} | settings


def assign(shape, cluster=None, **settings):
    units = pd.DataFrame(gaussian(*shape)).add_prefix("x")
    settings["model"] = " + ".join(units)
    if cluster:
        units["cluster"], settings["clusters"] = np.arange(len(units)) // cluster, "cluster"
    return optrial.partition, (units,), settings


def variance(units, **settings):
    settings |= {
        "network": pd.DataFrame({"source": range(units), "target": np.roll(range(units), 1)}),
        "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"],
        "estimator": "horvitz_thompson",
    }
    return optrial.variance_bound, (units, {"kind": "bernoulli", "probability": 0.3}), settings


PROBLEMS = {
    "design 756 × 198, 1,215 runs, D": (design, (756, 198), 1215, {}),
    "the same, G": (design, (756, 198), 1215, {"criterion": "G"}),
    "design 3,000 × 400, 400 runs, A": (design, (3000, 400), 400, {"criterion": "A"}),
    "design 100,000 × 30, 60 runs, I": (design, (100_000, 30), 60, {"criterion": "I"}),
    **{
        f"{method} on {solver}, {shape[0]} × {shape[1]}, {criterion}": (
            *(design, shape, 2 * shape[1]),
            {"method": method, "solver": solver, "criterion": criterion},
        )
        for method, solver, criterion in (
            ("milp", "scip", "A"),
            ("milp", "highs", "G"),
            ("misocp", "scip", "A"),
        )
        for shape in ((30, 5), (400, 25))
    },
    "assign 3,000 × 100": (assign, (3000, 100), {}),
    "assign 200,000 × 50": (assign, (200_000, 50), {}),
    "assign 2,000 × 60 in clusters": (assign, (2000, 60), 10, {}),
    **{
        f"{method}, {rows:,} × {columns}": (assign, (rows, columns), {"method": method})
        for method in ("column_generation", "improved_row_generation", "conic")
        for rows, columns in ((200, 10), (3000, 30))
    },
    "variance, 1,200 units": (variance, 1200, {}),
    "the same, target": (variance, 1200, {"objective": {"target": 1}}),
    "variance, 600 units, schatten": (variance, 600, {"objective": {"schatten": {"p": 4}}}),
    "variance, 200 units, SCS": (variance, 200, {"solver": "scs"}),
    "variance, 50 units, Clarabel": (variance, 50, {"solver": "clarabel"}),
}


def stop(name, limit, press):
    """The seconds that the search reports, and those of the whole call, or from Ctrl-C on."""
    warnings.simplefilter("ignore", UserWarning)
    build, *arguments, options = PROBLEMS[name]
    function, data, settings = build(*arguments, **options)
    optrial.optimal_design([[1, 0], [0, 1]], 2), optrial.partition([[1], [2]])  # load the kernels
    if press:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(press, os.kill, (os.getpid(), signal.SIGINT)).start()
    started = time.perf_counter()
    try:
        seconds = function(*data, time_limit=limit, **settings).seconds
    except optrial.NoSolutionError:
        seconds = "none found"
    whole = time.perf_counter() - started - press
    if press and whole < 0:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    return seconds, whole if whole > 0 else "had ended"


def stopping():
    names = [name for name in PROBLEMS if os.environ.get("ONLY", "") in name]
    jobs = [[(name, 2, 0), (name, 600, 6)] for name in names]
    rows = (
        [name, *limited, pressed[1]]
        for name, own in zip(names, jobs, strict=True)
        for (limited, _), (pressed, _) in [in_processes(stop, own)]
    )
    header = ["problem", "search with a limit of 2 s", "whole call", "after Ctrl-C at 6 s"]
    show("Stopping", header, rows)


BENCHMARKS = [stopping]
