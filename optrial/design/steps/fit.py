"""Reading the responses of the runs made so far, and fitting the model to them."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.special

from optrial.design.core.fitting import (
    Estimates,
    NoFitError,
    gaussian_fit,
    likelihood_fit,
    separated,
    starts_around,
)
from optrial.design.core.layout.blocks import Blocks
from optrial.design.spec import DesignSpec
from optrial.design.steps.coding import telling_rows
from optrial.design.steps.fixed_runs import KEY
from optrial.design.steps.regressors import (
    Regression,
    coded_points,
    mean_and_slopes,
    model_columns,
    quietly,
    variance_of,
)
from optrial.design.steps.strata import within_blocks
from optrial.errors import InputError, listing
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.numerics.linalg import Bools, Floats, Ints, dependent_columns, whitener
from optrial.spec.base import as_list
from optrial.tables.table import Table, Warn, as_text, fold


@dataclass(frozen=True)
class Responses:
    names: list[str]
    values: Floats
    """One row a fixed run; NaN where there is none yet."""
    goal: str | float
    estimates: Estimates | None = None
    failure: str = ""
    """Why there are no estimates, if there are responses."""
    typed: dict[str, list[str]] = field(default_factory=dict)
    """The file's columns that the next run sheet must repeat as they are."""

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The run and the response of each observation."""
        runs, responses = np.nonzero(~np.isnan(self.values))
        return runs, responses

    @property
    def pending(self) -> int:
        return int(np.isnan(self.values).all(axis=1).sum())


def read_responses(
    spec: DesignSpec, candidates: Table, done: Table | None, warn: Warn
) -> Responses | None:
    """From the file as it is, before any `count` is spread out."""
    if not (names := as_list(spec.response)):
        return None
    key, values = "design.response", np.full((len(done or ()), len(names)), np.nan)
    for name, own in zip(names, values.T, strict=True):
        if candidates.lookup(name):
            raise InputError(
                f"`{key}`: `{name}` is a column of {candidates.name} too. Rename one of them."
            )
        if not done or done.column(name, key, warn, complete=False).isna().all():
            continue
        own[:] = done.outcomes(name, key, warn)
        wrong = {"binomial": (own != 0) & (own != 1), "poisson": (own < 0) | (own % 1 != 0)}.get(
            spec.family, np.isinf(own)
        ) & ~np.isnan(own)
        if wrong.any():
            wanted = {"binomial": "1/0 or yes/no, one trial a row", "poisson": "a count"}.get(
                spec.family, "finite"
            )
            raise InputError(
                f"`{key}`: `{name}` must be {wanted}, but is {own[wrong][0]:g} in"
                f" {done.place(wrong)}."
            )
    if (
        done
        and done.lookup("count")
        and not candidates.lookup("count")
        and (many := done.numbers("count", KEY, warn) != 1).any()
    ):
        raise InputError(
            f"`{key}` needs one row a run, but `count` is not 1 in {done.place(many)}. Fill in"
            " run_sheet.csv, not design.csv."
        )
    if done and done.lookup("block") and not spec.blocks and not candidates.lookup("block"):
        warn(f"`{KEY}` has a column `block`, which the fit ignores, as the spec has no `blocks`.")
    return Responses(names, values, spec.goal, typed=_typed(spec, candidates, done))


def _typed(spec: DesignSpec, candidates: Table, done: Table | None) -> dict[str, list[str]]:
    """Run numbers, notes, and responses in words."""
    if not done:
        return {}
    found, ours = {}, {"fixed", "count", *["block"] * bool(spec.blocks)}
    responses = {done.find(name, "design.response"): name for name in as_list(spec.response)}
    for name, column in done.frame.items():
        numbers = name in responses and column.dtype.kind in "fi"
        if not (numbers or candidates.lookup(name) or fold(name) in ours):
            own = "run" if fold(name) == "run" else responses.get(name, name)
            found[own] = as_text(column).fillna("").tolist()
    return found


def predictor(
    spec: Regression, points: Table, candidates: int, chosen: Ints
) -> Callable[[Floats], tuple[Floats, Floats]]:
    """At some parameters, the mean or linear predictor (points × responses) and its slopes."""
    if spec.mean is None:
        rows = quietly(spec.linear, points, candidates).values[chosen, None]
        return lambda values: (rows @ values if len(values) else rows[..., 0], rows)
    coded, names = (
        coded_points(spec, points, candidates).rows(chosen),
        [str(name) for name in spec.parameters or ()],
    )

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


def fitted(
    responses: Responses,
    spec: Regression,
    terms: list[str],
    points: Table,
    candidates: int,
    blocks: Blocks,
    warn: Warn,
) -> Responses:
    if not len(responses.cells[0]):
        return responses
    try:
        with np.errstate(all="ignore"):
            return replace(
                responses,
                estimates=_estimates(responses, spec, terms, points, candidates, blocks, warn),
            )
    except NoFitError as reason:
        warn(
            f"The model was not fitted to {listing(responses.names)}: {reason}."
            + " The guesses stay." * bool(spec.parameters)
        )
        return replace(responses, failure=str(reason))


def _pole_finder(spec: Regression, points: Table, candidates: int) -> Callable[[Floats], Bools]:
    """At some parameters, which of the means' divisors change sign among the candidates. A fit
    that puts a pole there would draw every further run to it."""
    frame = points.frame.iloc[:candidates]
    some = telling_rows(frame, model_columns(spec, points), 0)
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


def _estimates(
    responses: Responses,
    spec: Regression,
    terms: list[str],
    points: Table,
    candidates: int,
    blocks: Blocks,
    warn: Warn,
) -> Estimates:
    (runs, which), guess = responses.cells, spec.guesses(terms)
    predict, each = predictor(spec, points, candidates, candidates + runs), np.arange(len(runs))
    observed, blocks = responses.values[runs, which], observed_blocks(blocks, runs)

    poles = _pole_finder(spec, points, candidates)
    smooth = ~poles(guess)

    def mean(values: Floats) -> tuple[Floats, Floats]:
        linear, slopes = (own[each, which] for own in predict(values))
        if spec.mean is not None:
            return linear * (np.nan if (poles(values) & smooth).any() else 1.0), slopes
        means = inverse_link(spec, linear)
        return means, slopes * variance_of(spec.family, means)[:, None]

    rows = predict(guess)[1][each, which]
    centred = np.column_stack(
        [np.eye(len(blocks.sizes))[blocks.of][:, : len(rows) * (blocks.ratio == np.inf)], rows]
    )
    if tied := dependent_columns(centred):
        lacking = listing(terms[k - centred.shape[1]] for k in tied)
        raise NoFitError(f"the {len(observed)} responses so far cannot estimate {lacking}")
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
                    " takes `variance_ratio` as given."
                )
        return gaussian_fit(mean, observed, blocks, guess if spec.mean else None, reml)
    if spec.mean is not None:
        return likelihood_fit(spec.family, mean, observed, starts_around(guess))
    if separated(spec.family, rows, observed):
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
