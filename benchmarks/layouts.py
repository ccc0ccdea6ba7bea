"""Split plots, blocks, screening and continuous factors, beside pyoptex."""

import json
import subprocess
from pathlib import Path

import numpy as np

import optrial
from benchmarks.common import peers_python, show, timed

# factors, hard factors, blocks, runs, levels (0: continuous), quadratic, criterion
PROBLEMS = {
    "split plot, 5 factors, 21 × 2": (5, 1, 21, 42, 3, True, "D"),
    "split plot, 2 + 4 factors, 12 × 4": (6, 2, 12, 48, 3, True, "D"),
    "split plot, 1 + 3 continuous, 8 × 4, I": (4, 1, 8, 32, 0, True, "I"),
    "blocks, 3 factors, 7 × 4": (3, 0, 7, 28, 3, True, "D"),
    "blocks, 6 factors, 8 × 5": (6, 0, 8, 40, 3, True, "D"),
    "screening, 30 factors in 32": (30, 0, 0, 32, 2, False, "D"),
    "screening, 40 factors in 46": (40, 0, 0, 46, 2, False, "D"),
    "continuous, 5 factors in 25": (5, 0, 0, 25, 0, True, "D"),
    "continuous, 10 factors in 72": (10, 0, 0, 72, 0, True, "D"),
}
TRIES, PEER_LEVELS = 10, 5


def _regressors(x, quadratic):
    first, second = np.triu_indices(x.shape[1] * quadratic)
    return np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])


def _moments(factors):
    nodes, weights = np.polynomial.legendre.leggauss(3)
    places = np.indices((3,) * factors).reshape(factors, -1).T
    rows = _regressors(nodes[places], True)
    return (rows.T * (weights / 2)[places].prod(axis=1)) @ rows


def _compare(name, python):
    factors, hard, blocks, runs, levels, quadratic, criterion = PROBLEMS[name]
    moments = _moments(factors) if criterion == "I" else np.zeros(0)
    problem = {"factors": factors, "hard": hard, "blocks": blocks, "runs": runs, "tries": TRIES}
    problem |= {"levels": levels or PEER_LEVELS, "quadratic": quadratic, "criterion": criterion}
    script = Path(__file__).with_name("layout_peer.py")
    command = [python, "-P", script, json.dumps(problem | {"moments": moments.tolist()})]
    said = subprocess.run(command, capture_output=True, check=True).stdout
    design, seconds = json.loads(said.splitlines()[-1])
    rows, variance = _regressors(np.array(design), quadratic), np.eye(runs)
    if blocks:
        variance += np.kron(np.eye(blocks), np.ones((runs // blocks,) * 2))
    covariance = np.linalg.inv(rows.T @ np.linalg.solve(variance, rows))
    value = np.linalg.slogdet(covariance)[1] if criterion == "D" else np.vdot(covariance, moments)
    names = [f"x{k}" for k in range(factors)]
    settings = {
        "factors": {name: {"min": -1, "max": 1, "levels": levels or None} for name in names},
        "model": f"quadratic({', '.join(names)})" if quadratic else " + ".join(names),
        "blocks": {"count": blocks} if blocks else None,
        "hard_to_change": names[:hard] or None,
    }
    settings |= {"runs": runs, "criterion": criterion}
    optrial.optimal_design(**settings, time_limit=0.01)  # compiles
    limit = 0.02
    while True:
        found, own = timed(optrial.optimal_design, **settings, time_limit=limit)
        if found.value <= value + 1e-9 or (limit := 2 * limit) > seconds:
            break
    tenth = optrial.optimal_design(**settings, time_limit=seconds / 10)
    efficiency = f"{tenth.efficiency:.1%}" if tenth.efficiency else "none"
    reached = [own, round(seconds / own)] if found.value <= value + 1e-9 else ["not reached", ""]
    return [name, f"{value:.4f}", seconds, *reached, f"{tenth.value:.4f}", efficiency]


def layouts():
    python = peers_python()
    header = ["problem", "pyoptex", "s", "optrial matches it, s", "ratio", "in a tenth of its time"]
    show("Layouts", [*header, "proven efficiency"], (_compare(name, python) for name in PROBLEMS))


BENCHMARKS = [layouts]
