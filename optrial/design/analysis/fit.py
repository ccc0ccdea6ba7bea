"""Reading the responses of the runs made so far, and fitting the model to them."""

import ast
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.design.analysis.degrees_of_freedom import point_numbers, within_blocks
from optrial.design.analysis.estimates import Estimates
from optrial.design.analysis.fitting import (
    Mean,
    NoFitError,
    gaussian_fit,
    likelihood_fit,
    separated,
    starts_around,
    subset_fitter,
)
from optrial.design.analysis.outliers import Outlier, outliers
from optrial.design.analysis.responses import Responses
from optrial.design.core.blocks import Blocks
from optrial.errors import InputError, listing
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.models.coding import representative_rows
from optrial.models.rows import (
    Regression,
    coded_points,
    mean_and_slopes,
    model_columns,
    regressors,
    variance_of,
)
from optrial.numerics.linalg import Bools, Floats, Ints, dependent_columns, whitener
from optrial.tables.table import Table, Warn


class _Model(NamedTuple):
    """The model at the observations."""

    mean: Mean
    guess: Floats
    rows: Floats
    """The slopes of the mean or of the linear predictor, at the guess."""
    settings: int
    """How many different ones were observed, counting each response apart."""


def predictor(
    spec: Regression, points: Table, candidates: int, chosen: Ints
) -> Callable[[Floats], tuple[Floats, Floats]]:
    """At some parameters, the mean or linear predictor (points × responses) and its slopes."""
    if spec.mean is None:
        rows = regressors(spec.linear, points, candidates).values[chosen, None]
        return lambda values: (rows @ values if len(values) else rows[..., 0], rows)
    coded = coded_points(spec, points, candidates).rows(chosen)
    names = [str(name) for name in spec.parameters or ()]

    def at(values: Floats) -> tuple[Floats, Floats]:
        guesses = dict(zip(names, values, strict=True))
        try:
            found = [
                mean_and_slopes(text, coded, guesses, lambda warning: None) for text in spec.means
            ]
        except InputError:
            nothing = np.full((len(chosen), len(spec.means), len(values)), np.nan)
            return nothing[..., 0], nothing
        return np.stack([own[0] for own in found], axis=1), np.stack(
            [own[1] for own in found], axis=1
        )

    return at


def inverse_link(spec: Regression, linear: Floats) -> Floats:
    if spec.mean is not None or spec.family == "gaussian":
        return linear
    return np.asarray(scipy.special.expit(linear) if spec.family == "binomial" else np.exp(linear))


def observed_blocks(blocks: Blocks, runs: Ints) -> Blocks:
    return Blocks(np.unique(blocks.of[runs], return_inverse=True)[1], blocks.ratio)


def fit_responses(
    responses: Responses,
    spec: Regression,
    terms: list[str],
    points: Table,
    candidates: int,
    blocks: Blocks,
    warn: Warn,
) -> tuple[Responses, list[Outlier]]:
    """With the estimates, or else the reason why there are none; and the outliers."""
    runs, which = responses.cells
    if not len(runs):
        return responses, []

    def fit(some: Responses, warn: Warn) -> Responses:
        model = _model_of(some, spec, terms, points, candidates)
        seen = observed_blocks(blocks, some.cells[0])
        try:
            estimates = _estimates(model, spec, terms, some.values[some.cells], seen, warn)
        except NoFitError as reason:
            return replace(some, estimates=None, failure=str(reason))
        return replace(some, estimates=estimates, failure="")

    with np.errstate(all="ignore"):
        responses = fit(responses, warn)
        model = _model_of(responses, spec, terms, points, candidates)
        found = _outliers(responses, model, spec, observed_blocks(blocks, runs))
        if found and responses.failure and spec.mean is not None:
            # A slip can keep a fit from converging. But if it fails anyway, it predicts nothing.
            without = responses.values.copy()
            for outlier in found:
                without[runs[outlier.observation], which[outlier.observation]] = np.nan
            if fit(replace(responses, values=without), lambda warning: None).failure:
                found = []
    return responses, found


def _outliers(
    responses: Responses, model: _Model, spec: Regression, blocks: Blocks
) -> list[Outlier]:
    if spec.family == "binomial":
        return []  # a single trial is never far from its chance
    observed = responses.values[responses.cells]
    linear = spec.mean is None
    starts = [responses.estimates.values] if responses.estimates else []
    starts += [] if starts and linear else [model.guess]
    refit = subset_fitter(spec.family, model.mean, observed, blocks, starts, linear)
    return outliers(spec.family, observed, refit)


def _pole_finder(spec: Regression, points: Table, candidates: int) -> Callable[[Floats], Bools]:
    """At some parameters, which of the means' divisors change sign among the candidates. A fit
    that puts a pole there would draw every further run to it."""
    frame = points.frame.iloc[:candidates]
    some = representative_rows(frame, model_columns(spec, points), 0)
    table = coded_points(spec, points, candidates).rows(some)
    divisors = [
        replace(mean, tree=node.right)
        for mean in map(parse_expression, spec.means)
        for node in ast.walk(mean.tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)
    ]

    def poles(values: Floats) -> Bools:
        guesses = dict(zip(map(str, spec.parameters or ()), values, strict=False))
        evaluator = Evaluator(table, "design.mean", lambda warning: None, guesses)
        each = map(evaluator.values, divisors)
        return np.array([own.min() < 0 < own.max() for own in each], dtype=bool)

    return poles


def _model_of(
    responses: Responses, spec: Regression, terms: list[str], points: Table, candidates: int
) -> _Model:
    runs, which = responses.cells
    guess = spec.guesses(terms)
    predict = predictor(spec, points, candidates, candidates + runs)
    each = np.arange(len(runs))
    poles = _pole_finder(spec, points, candidates)
    smooth = ~poles(guess)

    def mean(values: Floats) -> tuple[Floats, Floats]:
        linear, slopes = (own[each, which] for own in predict(values))
        if spec.mean is not None:
            return linear * (np.nan if (poles(values) & smooth).any() else 1.0), slopes
        means = inverse_link(spec, linear)
        return means, slopes * variance_of(spec.family, means)[:, None]

    settings = point_numbers(points.frame.iloc[candidates + runs], model_columns(spec, points))
    distinct = len(np.unique(settings * len(responses.names) + which))
    return _Model(mean, guess, predict(guess)[1][each, which], distinct)


def _require_estimable(model: _Model, spec: Regression, terms: list[str], blocks: Blocks) -> None:
    rows = model.rows
    centred = np.column_stack(
        [np.eye(len(blocks.sizes))[blocks.of][:, : len(rows) * (blocks.ratio == np.inf)], rows]
    )
    if not (tied := dependent_columns(centred)):
        return
    lacking = listing(terms[k - centred.shape[1]] for k in tied)
    responses = f"the {len(rows)} responses" if len(rows) > 1 else "the one response"
    reason = f"{responses} so far cannot estimate {lacking}"
    # A nonlinear mean's slopes depend on the guesses, so further runs may not be the cure.
    if spec.mean is not None and model.settings >= len(terms):
        reason = f"at these guesses {reason}, though at others they might"
    raise NoFitError(reason)


def _estimates(
    model: _Model, spec: Regression, terms: list[str], observed: Floats, blocks: Blocks, warn: Warn
) -> Estimates:
    mean, guess, rows, _ = model
    _require_estimable(model, spec, terms, blocks)
    if spec.family == "gaussian":
        reml = 0 < blocks.ratio < np.inf
        if reml:
            inside = len(within_blocks(rows, blocks, whitener(blocks.decorrelated(rows))))
            reml = (
                min(len(rows) - len(blocks.sizes) - inside, len(blocks.sizes) - len(terms) + inside)
                > 0
            )
            if not reml:
                warn(
                    "The responses so far cannot estimate the variance between blocks, so the fit"
                    f" takes `variance_ratio` to be {round(blocks.ratio, 10):g}."
                )
        return gaussian_fit(mean, observed, blocks, guess if spec.mean else None, reml)
    if spec.mean is not None:
        return likelihood_fit(spec.family, mean, observed, starts_around(guess))
    if separated(spec.family, rows, observed):
        if np.ptp(observed) == 0:
            raise NoFitError(
                f"every response so far is {observed[0]:g}, so the estimates run off without end"
            )
        what = (
            "successes from the failures"
            if spec.family == "binomial"
            else "zeros from the other counts"
        )
        raise NoFitError(
            f"the responses are separated. The model can split the {what} perfectly, so the"
            " estimates run off without end"
        )
    start = np.linalg.lstsq(rows, np.log(observed + 0.5), rcond=None)[0] * (
        spec.family == "poisson"
    )
    return likelihood_fit(spec.family, mean, observed, [start])
