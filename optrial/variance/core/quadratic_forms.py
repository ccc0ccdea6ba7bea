"""Variance estimates as quadratic forms y'Qy, without ever forming Q.

For independent normal outcomes of equal variance, y'Qy has the mean tr Q, and is nearly a
chi-square with (tr Q)² / tr Q² degrees of freedom. Those are Bell and McCaffrey's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.groups import summing


class Symmetric(Protocol):
    @property
    def diagonal(self) -> Floats: ...

    @property
    def squares(self) -> float:
        """The sum of its squared entries."""

    def __matmul__(self, columns: Floats) -> Floats: ...

    def scaled(self, factors: Floats) -> "Symmetric":
        """With rows and columns multiplied by these."""


@dataclass(frozen=True)
class ExplicitMatrix:
    """A dense or sparse matrix."""

    matrix: Any

    @cached_property
    def diagonal(self) -> Floats:
        return np.asarray(self.matrix.diagonal())

    @cached_property
    def squares(self) -> float:
        values = self.matrix.data if scipy.sparse.issparse(self.matrix) else self.matrix
        return float(np.vdot(values, values))

    def __matmul__(self, columns: Floats) -> Floats:
        return np.asarray(self.matrix @ columns)

    def scaled(self, factors: Floats) -> "ExplicitMatrix":
        if scipy.sparse.issparse(self.matrix):
            sides = scipy.sparse.diags_array(factors)
            return ExplicitMatrix((sides @ self.matrix @ sides).tocsr())
        return ExplicitMatrix(self.matrix * factors * factors[:, None])


@dataclass(frozen=True)
class CellCentred:
    """Λ C D C Λ for diagonal D and Λ, where C takes `pull` times its cell's mean from each entry.

    In a cell, (CDC)_gh = d_g δ_gh + a_g + a_h, for the `_offsets` a.
    """

    own: Floats
    cell: Ints
    pull: Floats
    factors: Floats

    @cached_property
    def _share(self) -> Floats:
        return np.asarray(self.pull / np.bincount(self.cell)[self.cell])

    @cached_property
    def _offsets(self) -> Floats:
        if not self.pull.any():
            return self.pull
        totals = np.bincount(self.cell, self.own)[self.cell]
        return np.asarray(self._share * (self._share * totals / 2 - self.own))

    @property
    def diagonal(self) -> Floats:
        return self.factors**2 * (self.own + 2 * self._offsets)

    @property
    def squares(self) -> float:
        weights = self.factors**2
        offsets = self._offsets
        if not self.pull.any():
            return float(np.sum((weights * self.own) ** 2))
        plain, first, second = (np.bincount(self.cell, weights * offsets**k) for k in range(3))
        alone = (weights**2 * self.own) @ (self.own + 4 * offsets)
        return float(alone + 2 * (plain @ second + first @ first))

    def centre(self, columns: Floats) -> Floats:
        if not self.pull.any():
            return columns
        return np.asarray(
            columns - self._share[:, None] * (summing(self.cell) @ columns)[self.cell]
        )

    def __matmul__(self, columns: Floats) -> Floats:
        factors = self.factors[:, None]
        return factors * self.centre(self.own[:, None] * self.centre(factors * columns))

    def scaled(self, factors: Floats) -> "CellCentred":
        return CellCentred(self.own, self.cell, self.pull, self.factors * factors)


@dataclass(frozen=True)
class LowRankUpdate:
    """base + U K U', for a few columns U."""

    base: Symmetric
    columns: Floats
    core: Floats

    @classmethod
    def two_sided(
        cls, base: Symmetric, first: Floats, second: Floats, inner: Floats
    ) -> "LowRankUpdate":
        """base − FS' − SF' + F inner F', for the `first` F and the `second` S."""
        size = len(inner)
        core = np.zeros((2 * size, 2 * size))
        core[:size, :size] = inner
        core[:size, size:] = core[size:, :size] = -np.eye(size)
        return cls(base, np.hstack([first, second]), core)

    @property
    def diagonal(self) -> Floats:
        change: Floats = np.einsum("ij,ij->i", self.columns @ self.core, self.columns)
        return self.base.diagonal + change

    @property
    def trace(self) -> float:
        return float(self.diagonal.sum())

    @property
    def squares(self) -> float:
        turned = self.core @ (self.columns.T @ self.columns)
        cross = np.vdot(self.core, self.columns.T @ (self.base @ self.columns))
        return float(self.base.squares + 2 * cross + np.vdot(turned, turned.T))

    @property
    def df(self) -> float:
        return max(self.trace**2 / max(self.squares, 1e-300), 1.0)

    def __matmul__(self, columns: Floats) -> Floats:
        return self.base @ columns + self.columns @ (self.core @ (self.columns.T @ columns))

    def scaled(self, factors: Floats) -> "LowRankUpdate":
        return LowRankUpdate(self.base.scaled(factors), self.columns * factors[:, None], self.core)
