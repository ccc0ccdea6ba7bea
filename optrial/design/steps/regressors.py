"""Each point's regressors f, whose outer product is the information of one run."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optrial.design.spec import DesignSpec
from optrial.errors import InputError, listing, suggestion
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.formulas.formula import parse_formula
from optrial.formulas.model_matrix import ModelMatrix, model_matrix
from optrial.numerics.linalg import Floats
from optrial.tables.table import Table, Warn, fold


@dataclass(frozen=True)
class Regression:
    """The keys of the spec that turn a point into its regressors."""

    model: str | None
    mean: str | None = None
    parameters: dict[str, float] | list[float] | None = None
    family: str = "gaussian"
    coded: bool = False
    coding: str = "reference"
    intercept: bool = True
    """False if fixed blocks take its place."""

    @classmethod
    def of(cls, spec: DesignSpec) -> "Regression":
        intercept = not (spec.blocks and spec.blocks.fixed)
        return cls(
            spec.model, spec.mean, spec.parameters, spec.family, spec.coded, spec.coding, intercept
        )


def model_columns(spec: Regression, table: Table) -> list[str]:
    if spec.mean is None:
        return [table.find(name, "design.model") for name in parse_formula(spec.model or "").names]
    names = [
        name for name in parse_expression(spec.mean).names if name not in (spec.parameters or {})
    ]
    return [table.find(name, "design.mean") for name in names]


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
    return {name: (float(own.min()), float(own.max())) for name, own in numbers.items()}


def regressors(spec: Regression, points: Table, candidates: int, warn: Warn) -> ModelMatrix:
    """`points` has the candidates first, then any runs."""
    ranges = coded_ranges(spec, points, candidates).items()
    coded = {
        name: (2 * points.frame[name].to_numpy() - low - high) / ((high - low) or 1.0)
        for name, (low, high) in ranges
        if (low, high) != (-1, 1)
    }
    if coded:
        points = replace(points, frame=pd.DataFrame(dict(points.frame.items()) | coded, copy=False))
    if spec.mean is not None:
        return ModelMatrix(*_linearised(spec, spec.mean, points, warn), {})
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
    linear = matrix.values @ coefficients
    with np.errstate(over="ignore"):
        roots = np.exp(linear / 2) if spec.family == "poisson" else 0.5 / np.cosh(linear / 2)
    Evaluator(points, "design.parameters", warn).finite(roots**2, "the mean")
    return replace(matrix, values=matrix.values * roots[:, None])


def _linearised(spec: Regression, text: str, points: Table, warn: Warn) -> tuple[Floats, list[str]]:
    """Derivatives by the complex step, which is exact to rounding and copes with 0**b."""
    assert isinstance(spec.parameters, dict)
    expression, guesses = parse_expression(text), spec.parameters
    for name in guesses:
        if name not in expression.names or name in points.frame:
            raise InputError(
                f"`design.parameters`: `{name}` must occur in `mean`, and not be a factor too."
            )
    evaluator = Evaluator(points, "design.mean", warn, guesses)
    mean, columns = evaluator.numbers(text), []
    for name, guess in guesses.items():
        step = 1e-30 * (abs(guess) or 1.0)
        moved = Evaluator(points, "design.mean", warn, {**guesses, name: complex(guess, step)})
        slope = moved.values(expression).imag / step
        columns.append(evaluator.finite(slope, f"the derivative of the mean by {name}"))
    variance = {"gaussian": np.ones(len(mean)), "binomial": mean * (1 - mean), "poisson": mean}[
        spec.family
    ]
    if (outside := variance <= 0).any():
        raise InputError(
            f"`design.mean` is not a possible {spec.family} mean in {points.place(outside)}."
        )
    return np.column_stack(columns) / np.sqrt(variance)[:, None], list(guesses)
