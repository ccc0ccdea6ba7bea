"""Builds each point's row f of the model matrix. One run there has the information f f′.

For a linear model, f holds the terms of the formula. For a generalised linear model those are
multiplied by the square root of the family's weight. For a nonlinear mean μ, f is the gradient of μ
by the parameters, divided by √V(μ). The last two depend on the parameters' values, so their designs
are locally optimal (Chernoff 1953, Annals of Mathematical Statistics 24) or Bayesian.

Gradients are taken by the complex step (Squire and Trapp 1998, SIAM Review 40), which is exact to
rounding and copes with 0**b.
"""

from dataclasses import replace

import numpy as np

from optrial.errors import InputError, Warn, listing, quiet
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.formulas.model_matrix import ModelMatrix, model_matrix
from optrial.models.coding import coded_points
from optrial.models.regression import Regression, model_columns, term_vector
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.table import Table


class ModelAtPoints:
    """A model at some points, as a function of its parameters. Every table's rows come from here.

    The first rows of `points` are the `candidates`, which set the coding. The model is evaluated at
    the `chosen` rows, or at all of them.
    """

    def __init__(
        self,
        spec: Regression,
        points: Table,
        candidates: int,
        chosen: Ints | None = None,
        warn: Warn = quiet,
    ) -> None:
        self.spec = spec
        self.warn = warn
        self.points = coded_points(spec, points, candidates)
        self.matrix = _formula_matrix(spec, self.points, warn) if spec.mean is None else None
        """A formula's columns, without weights."""
        if chosen is not None and self.matrix:
            self.matrix = replace(self.matrix, values=self.matrix.values[chosen])
        elif chosen is not None:
            factors = self.points.frame[model_columns(spec, self.points)]
            self.points = replace(self.points, frame=factors).rows(chosen)

    def rows(self, parameters: Floats) -> Floats:
        """The rows f, as points × nodes × responses × terms.

        `parameters` is nodes × terms, with one row for each node of a prior. A plain vector counts
        as a single node.
        """
        family = self.spec.distribution
        nodes = len(np.atleast_2d(parameters))
        if self.matrix:
            columns = self.matrix.values
            with np.errstate(over="ignore"):
                weights = family.root_weight(columns @ parameters.T) * np.sqrt(self.spec.trials)
            return np.asarray(columns[:, None, None] * weights.reshape(len(columns), nodes, 1, 1))
        points = self.points
        if parameters.ndim == 2:  # one row of the table for each point and node
            parameters = np.tile(parameters, (len(points), 1)).T
            points = points.rows(np.repeat(np.arange(len(points)), nodes))
        means, gradients = self._linearised(points, parameters)
        low, high = family.mean_range
        if (outside := ((means <= low) | (means >= high)).any(axis=1)).any():
            raise InputError(
                f"`design.mean` is not a possible {self.spec.family} mean in"
                f" {points.place(outside)}."
            )
        rows = gradients / np.sqrt(family.variance(means) / self.spec.trials)[:, :, None]
        return np.asarray(rows.reshape(len(self.points), nodes, *rows.shape[1:]))

    def predict(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The predictor (points × responses) and its gradient (points × responses × terms).

        The predictor is a formula's linear predictor, or else the mean. Both are NaN throughout if
        the mean is undefined at some point.
        """
        if self.matrix:
            columns = self.matrix.values[:, None]
            return columns @ parameters, columns
        try:
            return self._linearised(self.points, parameters)
        except InputError:
            undefined = np.full((len(self.points), len(self.spec.means), len(parameters)), np.nan)
            return undefined[..., 0], undefined

    def _linearised(self, points: Table, parameters: Floats) -> tuple[Floats, Floats]:
        """Each response's mean and gradient. A parameter has one value, or one for each point."""
        values = dict(zip(map(str, self.spec.parameters or ()), parameters, strict=True))
        evaluator = Evaluator(points, "design.mean", self.warn, values)
        means = np.empty((len(points), len(self.spec.means)))
        gradients = np.empty((*means.shape, len(values)))
        for response, text in enumerate(self.spec.means):
            expression = parse_expression(text)
            means[:, response] = evaluator.numbers(text)
            for term, (name, value) in enumerate(values.items()):
                step = 1e-30 * np.where(value == 0, 1.0, np.abs(value))
                moved = values | {name: value + 1j * step}
                mean = Evaluator(points, "design.mean", self.warn, moved).values(expression)
                what = f"the derivative of the mean by {name}"
                gradients[:, response, term] = evaluator.finite(mean.imag / step, what)
        return means, gradients


def _formula_matrix(spec: Regression, points: Table, warn: Warn) -> ModelMatrix:
    """The formula's columns, without the intercept if fixed blocks replace it."""
    matrix = model_matrix(spec.model or "", points, "design.model", warn, spec.coding == "effect")
    if spec.intercept or matrix.parts[0]:
        return matrix
    if len(matrix.terms) == 1:
        raise InputError("`design.model` has only the intercept, which fixed blocks replace.")
    values = matrix.values[:, 1:].copy()
    return replace(matrix, values=values, terms=matrix.terms[1:], parts=matrix.parts[1:])


def regressors(spec: Regression, points: Table, candidates: int, warn: Warn = quiet) -> ModelMatrix:
    """The model matrix at the guessed parameters, which are checked against the model.

    `points` has the candidates first, then any runs. Of several responses, this is the first's.
    """
    if spec.mean is not None:
        terms = list(map(str, spec.parameters or ()))
        named = {name for text in spec.means for name in parse_expression(text).names}
        for name in terms:
            if name not in named or name in points.frame:
                raise InputError(
                    f"`design.parameters`: `{name}` must occur in `mean`, and not be a factor too."
                )
        first = ModelAtPoints(replace(spec, mean=spec.means[0]), points, candidates, warn=warn)
        return ModelMatrix(first.rows(spec.guesses(terms))[:, 0, 0], terms, {})
    model = ModelAtPoints(spec, points, candidates, warn=warn)
    matrix = model.matrix
    assert matrix
    if spec.parameters is None:
        return matrix
    coefficients = term_vector(spec.parameters, matrix.terms, "design.parameters")
    if len(spec.parameters) < len(matrix.terms):
        raise InputError(
            f"`design.parameters` needs a value for each of {listing(matrix.terms, 30)}."
        )
    with np.errstate(over="ignore"):
        weights = spec.distribution.root_weight(matrix.values @ coefficients) ** 2
    Evaluator(points, "design.parameters", warn).finite(weights, "the mean")
    return replace(matrix, values=model.rows(coefficients)[:, 0, 0])


def model_rows(
    spec: Regression, points: Table, candidates: int, chosen: Ints, nodes: Floats
) -> Floats:
    """The chosen points' rows at each node of a prior: points × nodes × responses × terms."""
    model = ModelAtPoints(spec, points, candidates, chosen)
    try:
        return model.rows(nodes)
    except InputError as error:
        where = " That is at some values of the prior." if len(nodes) > 1 else ""
        raise InputError(f"{error}{where}") from None
