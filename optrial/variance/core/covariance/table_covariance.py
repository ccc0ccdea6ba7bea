"""The covariance of the units' Horvitz–Thompson weights under a table of draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.quadratic_forms import ExplicitMatrix, Symmetric
from optrial.variance.core.randomization import Draws
from optrial.variance.core.waves import Waves

_STORED_UNITS = 1500
_STRIP_CELLS = 4_000_000


@dataclass(frozen=True)
class FactoredCovariance:
    """A block-diagonal covariance that is too large to form.

    Each piece has some units and a table T, draws × units. Its block is ΛT'TΛ, where Λ has the
    `factors` on its diagonal.
    """

    pieces: list[tuple[Ints, NDArray[np.float32]]]
    factors: Floats

    @cached_property
    def diagonal(self) -> Floats:
        """Its diagonal entries."""
        found = np.zeros(len(self.factors))
        for units, table in self.pieces:
            found[units] = np.einsum("di,di->i", table, table, dtype=float)
        return found * self.factors**2

    @cached_property
    def squares(self) -> float:
        """The sum of its squared entries, from the smaller Gram matrix of each table."""
        total = 0.0
        top = np.abs(self.factors).max()
        for units, table in self.pieces:
            scaled = table * (self.factors[units] / top).astype(np.float32)
            gram = scaled @ scaled.T if len(table) < len(units) else scaled.T @ scaled
            total += np.einsum("ij,ij->", gram, gram, dtype=float)
        return float(total * top**4)

    def __matmul__(self, columns: Floats) -> Floats:
        found = np.zeros(columns.shape)
        scaled = self.factors[:, None] * columns
        for units, table in self.pieces:
            step = max(_STRIP_CELLS // len(table), 1)
            of_piece = scaled[units]
            strips = [slice(start, start + step) for start in range(0, len(units), step)]
            inner = sum(table[:, strip].astype(float) @ of_piece[strip] for strip in strips)
            for strip in strips:
                found[units[strip]] = table[:, strip].astype(float).T @ inner
        return self.factors[:, None] * found

    def scaled(self, factors: Floats) -> "FactoredCovariance":
        """The matrix with its rows and its columns multiplied by `factors`."""
        return FactoredCovariance(self.pieces, self.factors * factors)


def table_covariance(experiment: Experiment, probabilities: Floats) -> Symmetric:
    """Cov(v), where vᵢ is c/πᵢ under an exposure with the coefficient c, and else 0.

    Waves must be free of interference.
    """
    design = experiment.randomization
    count = probabilities.shape[1]
    assert isinstance(design, Draws | Waves)
    parts = design.parts if isinstance(design, Waves) else [(np.arange(count), design)]
    inverse = np.divide(1, probabilities, out=np.zeros_like(probabilities), where=probabilities > 0)
    values = np.vstack([experiment.coefficients[:, None] * inverse, np.zeros(count)])
    pieces = []
    kind = float if count <= _STORED_UNITS else np.float32
    for units, draws in parts:
        table = np.empty(draws.table.shape, dtype=kind)
        step = max(_STRIP_CELLS // count, 1)
        for start in range(0, len(table), step):
            rows = slice(start, start + step)
            whole = np.zeros((len(table[rows]), count), dtype=draws.table.dtype)
            whole[:, units] = draws.table[rows]
            weights = values[experiment.exposure(whole)[:, units], units]
            table[rows] = weights * np.sqrt(draws.weights[rows, None])
        pieces.append((units, table))  # the mean of v is the sum of the coefficients, 0
    if count > _STORED_UNITS:
        return FactoredCovariance(pieces, np.ones(count))
    matrix = np.zeros((count, count))
    for units, table in pieces:
        matrix[np.ix_(units, units)] = table.T @ table
    return ExplicitMatrix(matrix)
