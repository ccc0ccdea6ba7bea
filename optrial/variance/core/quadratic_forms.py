"""Variance estimates as quadratic forms y'Qy, without ever forming Q.

For independent normal outcomes of unit variance, y'Qy has the mean tr Q, and is nearly a multiple
of a chi-square with (tr Q)² / tr Q² degrees of freedom. This is Satterthwaite's approximation, as
in Bell and McCaffrey (2002), "Bias reduction in standard errors for linear regression with
multi-stage samples", Survey Methodology 28, 169–181.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.groups import summing


class Symmetric(Protocol):
    """A symmetric matrix that can multiply, and give what the degrees of freedom need."""

    @property
    def diagonal(self) -> Floats:
        """Its diagonal entries."""

    @property
    def squares(self) -> float:
        """The sum of its squared entries."""

    def __matmul__(self, columns: Floats) -> Floats: ...

    def scaled(self, factors: Floats) -> "Symmetric":
        """The matrix with its rows and its columns multiplied by `factors`."""


@dataclass(frozen=True)
class ExplicitMatrix:
    """A symmetric matrix whose entries are stored, densely or sparsely."""

    matrix: Any

    @cached_property
    def diagonal(self) -> Floats:
        """Its diagonal entries."""
        return np.asarray(self.matrix.diagonal())

    @cached_property
    def squares(self) -> float:
        """The sum of its squared entries."""
        values = self.matrix.data if scipy.sparse.issparse(self.matrix) else self.matrix
        return float(np.vdot(values, values))

    def __matmul__(self, columns: Floats) -> Floats:
        return np.asarray(self.matrix @ columns)

    def scaled(self, factors: Floats) -> "ExplicitMatrix":
        """The matrix with its rows and its columns multiplied by `factors`."""
        if scipy.sparse.issparse(self.matrix):
            sides = scipy.sparse.diags_array(factors)
            return ExplicitMatrix((sides @ self.matrix @ sides).tocsr())
        return ExplicitMatrix(self.matrix * factors * factors[:, None])


@dataclass(frozen=True)
class CellCentred:
    """The covariance Λ C D C Λ of independent terms after centring within cells.

    D has the `variances` on its diagonal, and Λ the `factors`. C subtracts from each term the share
    `centring` of its cell's mean. In a cell, (CDC)_gh = d_g δ_gh + a_g + a_h, for the `_offsets` a.
    """

    variances: Floats
    cell: Ints
    centring: Floats
    factors: Floats

    @cached_property
    def _share(self) -> Floats:
        return np.asarray(self.centring / np.bincount(self.cell)[self.cell])

    @cached_property
    def _offsets(self) -> Floats:
        if not self.centring.any():
            return self.centring
        totals = np.bincount(self.cell, self.variances)[self.cell]
        return np.asarray(self._share * (self._share * totals / 2 - self.variances))

    @property
    def diagonal(self) -> Floats:
        """Its diagonal entries."""
        return self.factors**2 * (self.variances + 2 * self._offsets)

    @property
    def squares(self) -> float:
        """The sum of its squared entries, from totals over the cells."""
        weights = self.factors**2
        offsets = self._offsets
        if not self.centring.any():
            return float(np.sum((weights * self.variances) ** 2))
        plain, first, second = (np.bincount(self.cell, weights * offsets**k) for k in range(3))
        alone = (weights**2 * self.variances) @ (self.variances + 4 * offsets)
        return float(alone + 2 * (plain @ second + first @ first))

    def centre(self, columns: Floats) -> Floats:
        """C times the columns."""
        if not self.centring.any():
            return columns
        return np.asarray(
            columns - self._share[:, None] * (summing(self.cell) @ columns)[self.cell]
        )

    def __matmul__(self, columns: Floats) -> Floats:
        factors = self.factors[:, None]
        return factors * self.centre(self.variances[:, None] * self.centre(factors * columns))

    def scaled(self, factors: Floats) -> "CellCentred":
        """The matrix with its rows and its columns multiplied by `factors`."""
        return replace(self, factors=self.factors * factors)


@dataclass(frozen=True)
class LowRankUpdate:
    """The matrix base + U K U', for a few `columns` U and a small symmetric `core` K."""

    base: Symmetric
    columns: Floats
    core: Floats

    @classmethod
    def two_sided(
        cls, base: Symmetric, first: Floats, second: Floats, inner: Floats
    ) -> "LowRankUpdate":
        """The matrix base − FS' − SF' + F inner F', for the `first` F and the `second` S.

        A quadratic form in residuals has this shape as a form in the outcomes.
        """
        size = len(inner)
        core = np.zeros((2 * size, 2 * size))
        core[:size, :size] = inner
        core[:size, size:] = core[size:, :size] = -np.eye(size)
        return cls(base, np.hstack([first, second]), core)

    @property
    def diagonal(self) -> Floats:
        """Its diagonal entries."""
        change: Floats = np.einsum("ij,ij->i", self.columns @ self.core, self.columns)
        return self.base.diagonal + change

    @property
    def trace(self) -> float:
        """The sum of its diagonal entries."""
        return float(self.diagonal.sum())

    @property
    def squares(self) -> float:
        """The sum of its squared entries, which is tr Q²."""
        turned = self.core @ (self.columns.T @ self.columns)
        cross = np.vdot(self.core, self.columns.T @ (self.base @ self.columns))
        return float(self.base.squares + 2 * cross + np.vdot(turned, turned.T))

    @property
    def df(self) -> float:
        """Bell and McCaffrey's degrees of freedom, (tr Q)² / tr Q², and at least 1."""
        return max(self.trace**2 / max(self.squares, 1e-300), 1.0)

    def __matmul__(self, columns: Floats) -> Floats:
        return self.base @ columns + self.columns @ (self.core @ (self.columns.T @ columns))

    def scaled(self, factors: Floats) -> "LowRankUpdate":
        """The matrix with its rows and its columns multiplied by `factors`."""
        return LowRankUpdate(self.base.scaled(factors), self.columns * factors[:, None], self.core)
