"""Computes the model's rows for each response and each node of the prior, for a Bayesian design."""

from dataclasses import replace

import numpy as np

from optrial import limits
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.table import engine_for
from optrial.design.core.prior import DiscretePrior
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.averages import mean_rule, point_weights
from optrial.design.steps.build.estimability import require_room
from optrial.design.steps.build.setup import DesignSetup
from optrial.errors import InputError, Warn, listing
from optrial.models.rows import model_rows
from optrial.numerics.linalg import Floats, Ints, dependent_columns, whitener

MOST_CELLS = 40_000_000


def rows_under(setup: DesignSetup, chosen: Ints | Floats, nodes: Floats) -> Floats:
    """The model's rows at each node, from the spec's text and not from the expression graph.

    `chosen` has rows of the setup's points, or points of its region.
    """
    labels = setup.labels
    points = setup.points
    assert labels.regression
    if chosen.ndim == 2 and labels.variables:
        points, chosen = setup.with_points(labels.variables.table(chosen.astype(float)))
    places = (chosen if chosen.ndim == 1 else chosen[:, 0]).astype(np.int64)
    return model_rows(labels.regression, points, setup.problem.candidates, places, nodes)


def mean_rows(rows: Floats, masses: Floats) -> Floats:
    """At each node, rows whose Gram matrix is the sum of mass·ff' over points and responses."""
    weighted = (rows * np.sqrt(masses)[:, None, None, None]).transpose(1, 0, 2, 3)
    return np.asarray(np.linalg.qr(weighted.reshape(rows.shape[1], -1, rows.shape[3]), mode="r"))


def targets_under(setup: DesignSetup, rule: tuple[Floats, Floats], nodes: Floats) -> Floats:
    """The criterion's rows at each node. `rule` has the points and masses of a mean."""
    criterion = setup.problem.criterion
    if criterion.definition.is_mean_prediction_variance:
        return mean_rows(rows_under(setup, rule[0], nodes), rule[1])
    return np.tile(criterion.rows, (len(nodes), 1, 1))


def _rules(
    spec: DesignSpec, setup: DesignSetup, most: int, warn: Warn
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats], str]:
    """Points and masses for the mean, and for criterion I; and how the latter is estimated."""
    key = "design.weights"
    problem = setup.problem
    count = problem.candidates
    variables = setup.labels.variables
    space = problem.space
    if space.complete or variables is None:
        weights = point_weights(spec.weights or "1", setup.points.rows(np.arange(count)), key, warn)
        return (
            (space.sample, np.full(count, 1 / count)),
            (space.sample, weights),
            "",
        )
    plain, weighted = (
        mean_rule(space.region, variables, space.sample, weights, key, most, warn)
        for weights in (None, spec.weights)
    )
    return plain[:2], (weighted[0], weighted[1] * float(setup.labels.size or 1)), weighted[2]


def with_prior(spec: DesignSpec, setup: DesignSetup, warn: Warn) -> DesignSetup:
    """The setup whose criterion is a mean over quadrature nodes of the prior."""
    labels = setup.labels
    problem = setup.problem
    count = problem.candidates
    assert labels.regression and labels.priors
    each = problem.parameters * labels.responses_per_run
    nodes, weights = labels.priors.quadrature(
        MOST_CELLS / 4 / each / (count if problem.space.complete else 500)
    )
    cells = len(nodes) * each
    nodes = labels.regression.by_term(nodes, labels.terms)
    some = np.arange(count)
    if problem.space.complete:
        limits.require_within(
            count * cells,
            MOST_CELLS,
            "regressors over all candidates and nodes",
            "Use fewer candidates.",
        )
    else:
        some = np.sort(
            np.random.default_rng(0).permutation(count)[: max(MOST_CELLS // 20 // cells, 500)]
        )
    made = np.arange(count, len(setup.points))
    rows = rows_under(setup, some, nodes)
    fixed = rows_under(setup, made, nodes)
    whiteners = _whiteners(setup, np.concatenate([rows, fixed]), nodes)
    centre = labels.regression.guesses(labels.terms)[None]  # where the standard errors are given
    _whiteners(setup, rows_under(setup, np.append(some, made), centre), centre)
    rule, weighted, estimate = _rules(spec, setup, min(MOST_CELLS // 8 // cells, 20_000), warn)
    targets = targets_under(setup, weighted, nodes)
    criterion = problem.criterion
    remarks = [labels.estimated]
    if criterion.definition.is_mean_prediction_variance:
        criterion = Criterion.total(criterion.name, targets[0])
        if estimate:
            remarks.append(f"The mean in criterion {criterion.name} is estimated {estimate}.")
    elif criterion.definition.of_predictions:
        criterion = Criterion.minimax(criterion.name, list(rows[:, 0]))
        targets = criterion.rows[None]
    if len(nodes) > 1:
        remarks.append(
            f"The value, the bound and the gap are means over {len(nodes)} nodes of the prior."
        )
    prior = DiscretePrior(
        nodes=nodes,
        weights=weights,
        whiteners=whiteners,
        targets=targets,
        fixed_rows=fixed,
        table=rows if problem.is_listed else None,
        rule=(*rule, *weighted),
    )
    problem = replace(problem, criterion=criterion, given_prior=prior)
    engine_for(problem)  # for its refusal, before any time is spent
    labels = replace(labels, estimated=" ".join(remarks).strip())
    return replace(setup, problem=problem, labels=labels)


def _whiteners(setup: DesignSetup, rows: Floats, nodes: Floats) -> Floats:
    """Whitened coordinates at each node. Refuses a model that cannot be estimated at some node."""
    terms = setup.labels.terms
    problem = setup.problem
    found = []
    runs = problem.total_runs
    for node, at_node in zip(nodes, rows.transpose(1, 0, 2, 3), strict=True):
        flat = at_node.reshape(-1, len(terms))
        place = f" at {listing((f'{t} = {v:.4g}' for t, v in zip(terms, node, strict=True)), 12)}"
        if not np.isfinite(flat).all():
            raise InputError(f"The model has no finite value{place}. Narrow the priors.")
        if tied := dependent_columns(flat):
            raise InputError(
                f"The candidates cannot estimate {listing(terms[k] for k in tied)}{place}, however"
                " many runs are made. Add levels, drop terms, or narrow any prior."
            )
        found.append(whitener(flat) * np.sqrt(len(rows)))
    if runs * rows.shape[2] < len(terms):
        raise InputError(
            f"{runs} runs give {runs * rows.shape[2]} responses, but the model has {len(terms)}"
            " parameters. The number of runs is the cause: raise it."
        )
    require_room(problem)
    return np.array(found)
