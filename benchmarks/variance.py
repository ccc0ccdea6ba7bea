"""Variance bounds on networks."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import optrial
from benchmarks.common import in_processes, show, timed
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.dense.solve import find_bound
from optrial.variance.steps.objective import build_objective

SPILLOVER = {
    "randomization": {"kind": "bernoulli", "probability": 0.2},
    "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"],
}


def ring(units):
    """Each unit knows the two on either side."""
    source = np.tile(np.arange(units), 2)
    edges = pd.DataFrame({"source": source, "target": (source + np.repeat([1, 2], units)) % units})
    return pd.DataFrame({"x": np.random.default_rng(0).normal(size=units)}), edges


def _bound(units, **settings):
    table, edges = ring(units)
    return optrial.variance_bound(
        table, network=edges, estimator="horvitz_thompson", model="x", **SPILLOVER, **settings
    )


def _scs(found, name):
    import cvxpy

    size, x = len(found.matrix), np.column_stack([np.ones(found.units), ring(found.units)[0]])
    slack = cvxpy.Variable((size, size), PSD=True)
    target = np.kron(np.eye(2), found.units * x @ np.linalg.pinv(x) + np.eye(found.units))
    bound, hidden = found.covariance + slack, np.nonzero(np.triu(found.unobservable))
    cost = (
        cvxpy.sum_squares(bound)
        if name == "frobenius"
        else cvxpy.sum(cvxpy.multiply(target, slack))
    )
    return timed(
        cvxpy.Problem(cvxpy.Minimize(cost), [bound[hidden] == 0]).solve,
        solver="SCS",
        time_limit_secs=60,
    )


def against_scs():
    """Both sides start from the covariance. SCS is stopped after 60 s."""
    rows = []
    for name in ("frobenius", "target"):
        found = _bound(100, objective={name: 1})
        spec = found._spec
        experiment = found._plans[0].experiment
        moments = found._plans[0].bound.moments
        objective = build_objective(spec, experiment.covariates, moments.kept, 2, None, None)
        arguments = (moments, experiment.ids, "optimized", objective, "auto", Monitor())
        own = timed(find_bound, *arguments, repeats=5)[1]
        value, seconds = _scs(found, name)
        rows.append(
            [
                name,
                f"{found.objective:.3f}",
                own,
                f"{value:.3f}",
                seconds,
                round(seconds / own),
            ]
        )
    show("A network of 100 units", ["objective", "optrial", "s", "SCS", "s", "ratio"], rows)


def _pipeline(name):
    """The whole pipeline, files and report included."""
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        spec = SPILLOVER | {
            "units": "units.csv",
            "network": "edges.csv",
            "estimator": "horvitz_thompson",
        }
        if name == "ring":
            for table, file in zip(ring(1000), ("units.csv", "edges.csv"), strict=True):
                table.to_csv(file, index=False)
            # The default would be structured at this size.
            spec |= {"model": "x", "objective": {"target": 1, "frobenius": 0.1}}
        else:
            folder = Path(name)
            spec |= {
                "units": folder / "cai_nodes.csv",
                "network": folder / "cai_edges.csv",
                "id": "id",
                "directed": True,
                "estimator": "hajek",
            }
        done, seconds = timed(optrial.run, {"variance": spec}, server=False)
    found = done.result["variance"]
    return (
        found["units"],
        found["estimator"],
        found["status"],
        found["admissible"],
        seconds,
    )


def large_networks():
    """The network of Cai, de Janvry and Sadoulet may not be passed on. Set CAI_DATA to a folder
    with cai_nodes.csv (`id`) and cai_edges.csv (`source`, `target`) to include it."""
    names = {"ring": "ring"} | (
        {"Cai": Path(os.environ["CAI_DATA"]).resolve()} if "CAI_DATA" in os.environ else {}
    )
    results = in_processes(_pipeline, [(name,) for name in names.values()])
    rows = [[name, *result, memory] for name, (result, memory) in zip(names, results, strict=True)]
    show(
        "Large networks",
        ["network", "units", "estimator", "status", "admissible", "s", "GB"],
        rows,
    )


BENCHMARKS = [against_scs, large_networks]
