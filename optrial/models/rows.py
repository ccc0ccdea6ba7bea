"""Each point's regressors f, whose outer product is the information of one run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optrial.errors import InputError, listing, suggestion
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.formulas.formula import parse_formula
from optrial.formulas.model_matrix import ModelMatrix, model_matrix
from optrial.models.graph import ADD, POINTWISE
from optrial.numerics.linalg import Floats, Ints
from optrial.spec.base import as_list
from optrial.tables.table import Table, Warn, fold


@dataclass(frozen=True)
class Regression:
    """The keys of the spec that turn a point into its regressors."""

    model: str | None
    mean: str | list[str] | None = None
    parameters: dict[str, float] | list[float] | None = None
    """The guesses; for a prior, its centre."""
    family: str = "gaussian"
    coded: bool = False
    coding: str = "reference"
    intercept: bool = True
    """False if fixed blocks take its place."""
    ends: dict[str, tuple[float, float]] | None = None
    """What `coded` takes to −1 and 1, for the continuous factors. For any other it is the lowest
    and the highest candidate."""

    @property
    def means(self) -> list[str]:
        return as_list(self.mean)

    @property
    def linear(self) -> "Regression":
        """A `model` without its family's weights."""
        return replace(self, family="gaussian", parameters=None)

    def by_term(self, given: Floats, terms: list[str]) -> Floats:
        """Rows in the order of `parameters`, put in that of the terms."""
        if self.mean is not None or not isinstance(self.parameters, dict):
            return given
        places = [term_index(name, terms, "design.parameters") for name in self.parameters]
        return np.asarray(given @ np.eye(len(terms))[places])

    def guesses(self, terms: list[str]) -> Floats:
        given = self.parameters or [0.0] * len(terms)
        return self.by_term(
            np.array(list(given.values()) if isinstance(given, dict) else given), terms
        )


def model_columns(spec: Regression, table: Table) -> list[str]:
    if spec.mean is None:
        return [table.find(name, "design.model") for name in parse_formula(spec.model or "").names]
    names = dict.fromkeys(name for text in spec.means for name in parse_expression(text).names)
    return [
        table.find(name, "design.mean") for name in names if name not in (spec.parameters or {})
    ]


def term_index(name: str, terms: list[str], key: str) -> int:
    plain = [fold(term).replace(" ", "").replace("^", "**") for term in terms]
    wanted = "intercept" if name == "1" else fold(name).replace(" ", "").replace("^", "**")
    if name not in terms and wanted not in plain:
        raise InputError(f"`{key}`: the model has no term `{name}`. {suggestion(name, terms)}")
    return terms.index(name) if name in terms else plain.index(wanted)


def term_vector(given: dict[str, float] | list[float], terms: list[str], key: str) -> Floats:
    if isinstance(given, list):
        if len(given) != len(terms):
            raise InputError(
                f"`{key}` needs {len(terms)} numbers, for {listing(terms, 30)}; it has"
                f" {len(given)}."
            )
        return np.array(given, dtype=float)
    vector = np.zeros(len(terms))
    for name, value in given.items():
        vector[term_index(name, terms, key)] += value
    return vector


def coded_ranges(
    spec: Regression, points: Table, candidates: int
) -> dict[str, tuple[float, float]]:
    """The ends that `coded` takes to −1 and 1."""
    columns = {name: points.frame[name] for name in model_columns(spec, points) if spec.coded}
    numbers = {
        name: own.to_numpy()[:candidates] for name, own in columns.items() if own.dtype.kind in "fi"
    }
    ends = spec.ends or {}
    return {
        name: ends.get(name) or (float(own.min()), float(own.max()))
        for name, own in numbers.items()
    }


def coded_points(spec: Regression, points: Table, candidates: int) -> Table:
    """The table with its numeric factors coded, by the same arithmetic as a region's."""
    ranges = coded_ranges(spec, points, candidates).items()
    coded = {
        name: POINTWISE[ADD](2 * points.frame[name].to_numpy() - low, np.array(-high))
        / ((high - low) or 1.0)
        for name, (low, high) in ranges
        if (low, high) != (-1, 1)
    }
    if not coded:
        return points
    return replace(points, frame=pd.DataFrame(dict(points.frame.items()) | coded, copy=False))


def regressors(
    spec: Regression, points: Table, candidates: int, warn: Warn = lambda warning: None
) -> ModelMatrix:
    """`points` has the candidates first, then any runs. Of several responses, the first's."""
    points = coded_points(spec, points, candidates)
    if spec.mean is not None:
        assert isinstance(spec.parameters, dict)
        named = {name for text in spec.means for name in parse_expression(text).names}
        for name in spec.parameters:
            if name not in named or name in points.frame:
                raise InputError(
                    f"`design.parameters`: `{name}` must occur in `mean`, and not be a factor too."
                )
        rows = _linearised(spec, spec.means[0], points, spec.parameters, warn)
        return ModelMatrix(rows, list(spec.parameters), {})
    matrix = model_matrix(spec.model or "", points, "design.model", warn, spec.coding == "effect")
    if not spec.intercept and not matrix.parts[0]:
        if len(matrix.terms) == 1:
            raise InputError("`design.model` has only the intercept, which fixed blocks replace.")
        return replace(
            matrix,
            values=matrix.values[:, 1:].copy(),
            terms=matrix.terms[1:],
            parts=matrix.parts[1:],
        )
    if spec.family == "gaussian" or spec.parameters is None:
        return matrix
    coefficients = term_vector(spec.parameters, matrix.terms, "design.parameters")
    if len(spec.parameters) < len(matrix.terms):
        raise InputError(
            f"`design.parameters` needs a value for each of {listing(matrix.terms, 30)}."
        )
    roots = _weight_roots(spec, matrix.values @ coefficients)
    Evaluator(points, "design.parameters", warn).finite(roots**2, "the mean")
    return replace(matrix, values=matrix.values * roots[:, None])


def _weight_roots(spec: Regression, linear: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(
            np.exp(linear / 2) if spec.family == "poisson" else 0.5 / np.cosh(linear / 2)
        )


def variance_of(family: str, mean: Floats) -> Floats:
    return {"gaussian": np.ones_like(mean), "binomial": mean * (1 - mean), "poisson": mean}[family]


def mean_and_slopes(
    text: str, points: Table, guesses: Mapping[str, Any], warn: Warn
) -> tuple[Floats, Floats]:
    """Derivatives by the complex step, which is exact to rounding and copes with 0**b."""
    expression = parse_expression(text)
    evaluator = Evaluator(points, "design.mean", warn, guesses)
    mean = evaluator.numbers(text)
    columns = []
    for name, guess in guesses.items():
        step = 1e-30 * np.where(guess == 0, 1.0, np.abs(guess))
        moved = Evaluator(points, "design.mean", warn, {**guesses, name: guess + 1j * step})
        slope = moved.values(expression).imag / step
        columns.append(evaluator.finite(slope, f"the derivative of the mean by {name}"))
    return mean, np.column_stack(columns)


def _linearised(
    spec: Regression, text: str, points: Table, guesses: Mapping[str, Any], warn: Warn
) -> Floats:
    mean, slopes = mean_and_slopes(text, points, guesses, warn)
    if (outside := (variance := variance_of(spec.family, mean)) <= 0).any():
        raise InputError(
            f"`design.mean` is not a possible {spec.family} mean in {points.place(outside)}."
        )
    return np.asarray(slopes / np.sqrt(variance)[:, None])


def model_rows(
    spec: Regression, points: Table, candidates: int, chosen: Ints, nodes: Floats
) -> Floats:
    """The chosen points' regressors for each row of `nodes` as the terms' coefficients:
    points × nodes × responses × terms."""
    if spec.mean is None:
        plain = regressors(spec.linear, points, candidates).values[chosen]
        return np.asarray(
            plain[:, None, None] * _weight_roots(spec, plain @ nodes.T)[:, :, None, None]
        )
    assert isinstance(spec.parameters, dict)
    coded = coded_points(spec, points, candidates)
    coded = replace(coded, frame=coded.frame[model_columns(spec, coded)]).rows(
        np.repeat(chosen, len(nodes))
    )
    guesses = dict(zip(spec.parameters, np.tile(nodes, (len(chosen), 1)).T, strict=True))
    try:
        rows = [
            _linearised(spec, text, coded, guesses, lambda warning: None) for text in spec.means
        ]
    except InputError as error:
        raise InputError(
            f"{error}{' That is at some values of the prior.' * (len(nodes) > 1)}"
        ) from None
    return np.stack(rows, axis=1).reshape(len(chosen), len(nodes), len(rows), nodes.shape[1])
