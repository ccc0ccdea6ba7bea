"""Exact designs. SCIP uses one core, so two of its problems run at a time."""

import itertools
import json
import subprocess
from pathlib import Path

import numpy as np

import optrial
from benchmarks.common import in_processes, peers_python, show, timed


def line(levels, degree):
    return np.vander(np.linspace(-1, 1, levels), degree + 1, increasing=True)


def gaussian(candidates, parameters):
    return np.random.default_rng(0).normal(size=(candidates, parameters))


def surface(levels, factors):
    x = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=factors)))
    products = [x[:, i] * x[:, j] for i in range(factors) for j in range(i, factors)]
    return np.column_stack([np.ones(len(x)), x, *products])


def solve(points, runs, settings):
    """The value, the gap and the seconds; no value if nothing was found."""
    try:
        found = optrial.optimal_design(points, runs, **settings)
    except optrial.NoSolutionError:
        return None, np.inf, settings["time_limit"]
    return found.value, found.gap, found.seconds


def against(title, problems, peer):
    """The default method, then the peer, on each of (name, points, runs, settings)."""
    ours = [
        sorted((solve(*problem[1:]) for _ in range(3)), key=lambda r: r[2])[1]
        for problem in problems
    ]
    jobs = [(points, runs, settings | peer) for _, points, runs, settings in problems]
    rows = []
    for problem, own, (other, _) in zip(problems, ours, in_processes(solve, jobs, 2), strict=True):
        assert own[1] <= 1e-6 and (other[0] is None or own[0] <= other[0] * (1 + 1e-6))
        state = "proven" if other[1] <= 1e-6 else f"stopped, gap {other[1]:.1%}"
        rows.append([problem[0], own[2], other[2], state, round(other[2] / own[2])])
    mean = np.exp(np.mean([np.log(max(row[-1], 1)) for row in rows]))
    show(
        title,
        ["problem", "optrial, s", "peer, s", "peer's state", "ratio"],
        [*rows, ["geometric mean", "", "", "", round(mean)]],
    )


def printed_milp():
    problems = [
        (
            f"{name}, {'replicated' if most > 1 else 'binary'}",
            line(31, 2),
            5,
            {"criterion": name, "max_replicates": most},
        )
        for most in (1, 5)
        for name in ("A", "I", "MV", "G")
    ]
    peer = {"method": "milp", "formulation": "printed", "solver": "scip", "time_limit": 120}
    against("Table 2 against the printed MILP on SCIP", problems, peer)


def misocp():
    factorial = np.column_stack([np.ones(16), list(itertools.product([-1, 1], repeat=4))])
    models = [
        ("line 21 × 2", line(21, 1), 6),
        ("quadratic 31 × 3", line(31, 2), 9),
        ("factorial 16 × 5", factorial, 7),
    ]
    problems = [
        (f"{name}, {runs} runs, {c}", points, runs, {"criterion": c})
        for name, points, runs in models
        for c in "AI"
    ]
    problems += [
        (f"Gaussian {n} × {m}, {runs} runs, A", gaussian(n, m), runs, {"criterion": "A"})
        for n, m, runs in ((30, 4, 6), (50, 5, 7), (80, 8, 12))
    ]
    against(
        "Table 3 and Gaussian problems against MISOCP on SCIP",
        problems,
        {"method": "misocp", "solver": "scip", "time_limit": 60},
    )


def proofs():
    problems = [
        (f"Gaussian {n} × {m}", gaussian(n, m), runs, c, 1)
        for n, m, runs in ((100, 10, 15), (120, 12, 18))
        for c in "AD"
    ]
    problems.append(("11 × 11 quadratic surface", surface(11, 2), 12, "I", 12))
    results = [
        solve(points, runs, {"criterion": c, "max_replicates": most, "time_limit": 120})
        for _, points, runs, c, most in problems
    ]
    rows = [
        [p[0], p[2], p[3], gap <= 1e-6, seconds]
        for p, (_, gap, seconds) in zip(problems, results, strict=True)
    ]
    show("Proofs", ["problem", "runs", "criterion", "proven", "s"], rows)


def exchange():
    python, rows = peers_python(), []
    for (levels, factors, runs), criterion in itertools.product([(5, 3, 15), (3, 5, 28)], "DI"):
        points = surface(levels, factors)
        settings = {"criterion": criterion, "method": "exchange", "max_replicates": runs}
        value, _, seconds = sorted(
            (solve(points, runs, settings) for _ in range(3)), key=lambda r: r[2]
        )[1]
        row = [f"{levels}^{factors} quadratic, {runs} runs, {criterion}", f"{value:.4f}", seconds]
        command = [
            python,
            "-P",
            Path(__file__).with_name("exchange_peers.py"),
            *map(str, (levels, factors, runs, criterion)),
        ]
        peers = json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
        )
        rows.append(row + [cell for value, seconds in peers for cell in (f"{value:.4f}", seconds)])
    show(
        "Exchange (lower values are better)",
        ["problem", "optrial", "s", "pyoptex", "s", "pydoe", "s"],
        rows,
    )


def _categorical():
    factors = {f"f{k}": list("abcde") for k in range(8)}
    found, seconds = timed(
        optrial.optimal_design, factors=factors, model=" + ".join(factors), runs=400, time_limit=30
    )
    return f"{found.efficiency:.3%}", seconds


def huge_grid():
    [(result, memory)] = in_processes(_categorical, [()])
    show(
        "Eight 5-level factors, 400 runs, `time_limit: 30`",
        ["proven D-efficiency", "s in all", "GB"],
        [[*result, memory]],
    )


BENCHMARKS = [printed_milp, misocp, proofs, exchange, huge_grid]
