"""A Bayesian or multiresponse design's criteria, and how it fares across the prior."""

from typing import Any

import numpy as np
import pandas as pd

from optrial.design.core.points import rows_at
from optrial.design.core.prior import (
    covariance_roots,
    node_values,
    outer_products,
)
from optrial.design.steps.build.quadrature import MOST_CELLS, mean_rows, targets_under
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.runs import Runs
from optrial.errors import Warn
from optrial.models.rows import model_rows
from optrial.numerics.linalg import Floats

_FRESH = 4096
_SHOWN = 128
_REFERENCE = 600


def _roots(setup: DesignSetup, runs: Runs, nodes: Floats) -> Floats | None:
    assert setup.labels.regression
    both, chosen = setup.with_points(runs.table)
    return covariance_roots(
        model_rows(setup.labels.regression, both, setup.problem.candidates, chosen, nodes)
    )


def prior_mean_criteria(setup: DesignSetup, runs: Runs) -> dict[str, float]:
    """The prior mean of each criterion, and of the mean prediction variance as `mean`."""
    problem = setup.problem
    roots = _roots(setup, runs, problem.prior.nodes)
    size = problem.parameters
    assert roots is not None
    points, masses = problem.prior.rule[:2]
    rows = rows_at(problem, points)
    variances = ((rows @ roots) ** 2).sum(axis=(2, 3))
    whole = np.array([0, size])
    units = np.tile(np.eye(size), (len(roots), 1, 1))
    values = {
        "D": node_values(roots, units[:, :0], whole),
        "A": node_values(roots, units, whole),
        "mean": variances.T @ masses,
        "G": variances.max(axis=0),
        "MV": node_values(roots, units, np.arange(size + 1)),
    }
    values["I"] = values["mean"] * (
        len(points) if problem.space.complete else float(setup.labels.size or 1)
    )
    values[problem.criterion.name] = node_values(
        roots, problem.prior.targets, problem.criterion.starts
    )
    return {name: float(problem.prior.weights @ by_node) for name, by_node in values.items()}


def across_prior(setup: DesignSetup, runs: Runs, warn: Warn) -> tuple[dict[str, Any], pd.DataFrame]:
    """How robust the design is across the prior.

    It gives the criterion on fresh nodes, which the search never saw. At some of them it gives
    the efficiency against the locally optimal approximate design on some of the candidates.
    """
    labels = setup.labels
    problem = setup.problem
    criterion = problem.criterion
    assert labels.priors and labels.regression
    weighted = problem.prior.rule[2:]
    cells = len(runs.table) * problem.prior.responses * problem.parameters
    cells += len(weighted[0]) * problem.parameters * criterion.definition.of_predictions
    count = int(np.clip(2 ** np.floor(np.log2(MOST_CELLS / 8 / cells)), _SHOWN, _FRESH))
    nodes = labels.regression.by_term(labels.priors.sobol(count, seed=1)[0], labels.terms)
    roots = _roots(setup, runs, nodes)
    targets = targets_under(setup, weighted, nodes)
    values = (
        np.full(count, np.inf) if roots is None else node_values(roots, targets, criterion.starts)
    )
    claimed = prior_mean_criteria(setup, runs)[criterion.name]
    if not criterion.efficiency(float(values.mean()), claimed) > 0.8:
        warn(
            f"The prior mean is {claimed:.4g} on its nodes but {values.mean():.4g} on fresh ones."
            " The prior has values at which the model can hardly be estimated. Narrow it, or use D."
        )
    some = np.sort(np.random.default_rng(0).permutation(len(setup.points))[:_REFERENCE])
    both, in_design = setup.with_points(runs.table)
    chosen = np.append(some, in_design)
    rows = model_rows(labels.regression, both, problem.candidates, chosen, nodes[:_SHOWN])
    best = _local_optima(rows, targets[:_SHOWN], len(runs.table))
    shares = np.minimum(
        [criterion.efficiency(*pair) for pair in zip(values, best, strict=False)], 1.0
    )
    table = pd.DataFrame(nodes[:_SHOWN], columns=labels.terms).loc[
        :, lambda column: column.nunique() > 1
    ]
    figures = {
        "nodes": len(problem.prior.nodes),
        "fresh_value": float(values.mean()) if roots is not None else None,
        "least_efficiency": float(shares.min()),
        "median_efficiency": float(np.median(shares)),
    }
    return figures, pd.concat([table, pd.Series(shares, name="efficiency")], axis=1)


def _local_optima(rows: Floats, targets: Floats, runs: int) -> Floats:
    """The locally optimal value at every node at once, by the multiplicative algorithm (Silvey,
    Titterington and Torsney 1978).
    """
    size = rows.shape[3]
    axes = np.linalg.inv(mean_rows(rows, np.ones(len(rows))))
    outer = outer_products(rows @ axes).transpose(1, 0, 2, 3).reshape(len(axes), len(rows), -1)
    weights = np.full(outer.shape[:2], runs / len(rows))
    aims = targets @ axes
    for _ in range(200):
        covariances = np.linalg.inv(
            (weights[:, None] @ outer).reshape(-1, size, size) + 1e-12 * np.eye(size)
        )
        probes = covariances @ aims.mT @ aims @ covariances if aims.size else covariances
        scores = (outer @ probes.reshape(len(axes), -1, 1))[..., 0]
        weights = weights * np.maximum(scores, 1e-300) ** (0.5 if aims.size else 1.0)
        weights *= runs / weights.sum(axis=1, keepdims=True)
    if aims.size:
        return np.asarray(((aims @ covariances) * aims).sum(axis=(1, 2)))
    return np.asarray(np.linalg.slogdet(covariances)[1] + 2 * np.linalg.slogdet(axes)[1])
