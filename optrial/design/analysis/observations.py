"""A model at the runs whose responses have been observed."""

import ast
import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from optrial.design.analysis.degrees_of_freedom import point_numbers
from optrial.design.analysis.responses import Responses
from optrial.design.core.blocks import Blocks
from optrial.errors import quiet
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import Expression, parse_expression
from optrial.models.coding import coded_points
from optrial.models.regression import Regression, model_columns
from optrial.models.rows import ModelAtPoints, regressors
from optrial.models.standardised import representative_rows
from optrial.numerics.linalg import Bools, Floats, dense_ranks
from optrial.tables.table import Table


class Observations:
    """The observed responses, with their blocks and their mean as a function of the parameters.

    `points` has the `candidates` first and then the fixed runs, and `blocks` has those runs first.
    A run gives one observation for each of its responses that has a value.
    """

    def __init__(
        self,
        responses: Responses,
        spec: Regression,
        terms: list[str],
        points: Table,
        candidates: int,
        blocks: Blocks,
    ) -> None:
        self.responses = responses
        self.spec = spec
        self.terms = terms
        self.guess = spec.guesses(terms)
        self.runs, self.columns = responses.cells
        self.trials = (
            np.ones(len(self.runs)) if responses.trials is None else responses.trials[self.runs]
        )
        self.values = responses.observed / self.trials
        """For a binomial response, the share of its trials that succeeded."""
        self.blocks = Blocks(dense_ranks(blocks.of[self.runs]), blocks.ratio)
        made = points.frame.iloc[candidates + self.runs]
        cells = point_numbers(made, model_columns(spec, points)) * len(responses.names)
        self.groups = dense_ranks(cells + self.columns)
        """A number from 0 that replicates share: those of one response at the same setting."""
        self.lines = points.lines[candidates + self.runs]
        """The row of the user's sheet that each observation is in."""
        self._run_blocks = blocks
        self.points = points
        self.candidates = candidates
        self.model = ModelAtPoints(spec, points, candidates, candidates + self.runs)
        self._columns: Floats | None = None

    def with_columns(self, columns: Floats) -> "Observations":
        """The same data, for a linear predictor with these columns in place of the formula's."""
        other = copy.copy(self)
        other._columns = columns
        other.terms = [str(term) for term in range(columns.shape[1])]
        other.guess = np.zeros(columns.shape[1])
        return other

    def with_formula(self, formula: str) -> "Observations":
        """The same data under another formula. Replicates stay those of this one."""
        spec = replace(self.spec, model=formula, parameters=None)
        terms = regressors(spec.linear, self.points, self.candidates).terms
        other = Observations(
            self.responses, spec, terms, self.points, self.candidates, self._run_blocks
        )
        other.groups = self.groups
        return other

    def without(self, left_out: list[int]) -> "Observations":
        """The same data, but for these observations."""
        values = self.responses.values.copy()
        values[self.runs[left_out], self.columns[left_out]] = np.nan
        rest = replace(self.responses, values=values)
        return Observations(
            rest, self.spec, self.terms, self.points, self.candidates, self._run_blocks
        )

    def predict(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Each observation's linear predictor, or its nonlinear mean; and the gradient of that."""
        if self._columns is not None:
            return self._columns @ parameters, self._columns
        predictor, gradient = self.model.predict(parameters)
        cells = np.arange(len(self.runs)), self.columns
        return predictor[cells], gradient[cells]

    def mean(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Each observation's mean and its gradient.

        The mean is NaN if it has a pole among the candidates that the guess does not have, because
        such a fit would draw every further run to the pole.
        """
        predictor, gradient = self.predict(parameters)
        if self.spec.mean is not None and (self._poles(parameters) & ~self._guessed_poles).any():
            return predictor * np.nan, gradient
        link = self.spec.link
        return link.mean(predictor), gradient * link.slope(predictor)[:, None]

    def _poles(self, parameters: Floats) -> Bools:
        """Which of the means' divisors change sign among the candidates."""
        values = dict(zip(self.terms, parameters, strict=True))
        evaluator = Evaluator(self._sample, "design.mean", quiet, values)
        divisors = map(evaluator.values, self._divisors)
        return np.array([divisor.min() < 0 < divisor.max() for divisor in divisors], dtype=bool)

    @cached_property
    def _guessed_poles(self) -> Bools:
        return self._poles(self.guess)

    @cached_property
    def _divisors(self) -> list[Expression]:
        return [
            replace(mean, tree=node.right)
            for mean in map(parse_expression, self.spec.means)
            for node in ast.walk(mean.tree)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)
        ]

    @cached_property
    def _sample(self) -> Table:
        frame = self.points.frame.iloc[: self.candidates]
        some = representative_rows(frame, model_columns(self.spec, self.points), 0)
        return coded_points(self.spec, self.points, self.candidates).rows(some)
