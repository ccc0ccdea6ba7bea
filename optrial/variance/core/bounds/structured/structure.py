"""A bound that is known by its structure. Its A is Horvitz–Thompson's, on residuals.

A unit's two outcomes are never seen together, and A is 1 there. So every valid slack has a trace
of 2n or more, and one that has just that is admissible.

Without interference the slack is τ'Sτ, for the units' effects τ and a correlation matrix S:

- blockwise: S is 1 within a cluster, and −1/(N − 1) between the N clusters of a block, which is
  Neyman's bound. Each block in which an arm may have a single cluster counts as one cluster of a
  further block.
- table: S is the squared correlation of the units' treatments, repaired by Young's inequality.
  It needs no repair if every probability is one half.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints
from optrial.stored_names import stored_as

Form = Literal["blockwise", "table", "sparse"]


@stored_as(unobservable="hidden")
@dataclass(frozen=True)
class SparseBound:
    """B = A + VV', with the `unobservable` pairs cleared by Young's inequality."""

    covariance: Any
    unobservable: Ints
    """2 × pairs, each once."""
    factor: Any
    """V."""
    residuals: Floats
    """A + VV' on the unobservable pairs."""

    @cached_property
    def added(self) -> Floats:
        """What the repair adds to the diagonal."""
        sizes = np.tile(np.abs(self.residuals), 2)
        return np.asarray(
            np.bincount(self.unobservable.ravel(), sizes, self.factor.shape[0]), float
        )

    @cached_property
    def repair(self) -> Any:
        """The positive semidefinite matrix that cancels the residuals."""
        half = scipy.sparse.csr_array(
            (self.residuals, tuple(self.unobservable)), self.covariance.shape
        )
        return (scipy.sparse.diags_array(self.added) - half - half.T).tocsr()

    @property
    def slack_trace(self) -> float:
        """The trace of B − A."""
        return float(self.factor.data @ self.factor.data + self.added.sum())

    def __matmul__(self, columns: Floats) -> Floats:
        slack = self.factor @ (self.factor.T @ columns) + self.repair @ columns
        return np.asarray(self.covariance @ columns + slack)


@stored_as(probabilities="chances")
@dataclass(frozen=True)
class Structure:
    """What is stored of a structured bound, for one arm against the control."""

    form: Form
    kept: Ints
    probabilities: Floats
    """2 × kept units."""
    slack_trace: float | None
    """None if only the dense matrices would tell."""
    network: SparseBound | None = None
    scope: str | None = None
    """What is approximate about the covariance."""


@dataclass(frozen=True)
class SparseMatrices:
    """A network's bound, as the interval uses it."""

    kept: Ints
    probabilities: Floats
    bound: SparseBound

    @property
    def covariance(self) -> Any:
        """The sparse A."""
        return self.bound.covariance

    def over_joint_probabilities(self, seen: Ints) -> Any:
        """The entries bₖₗ/Pₖₗ, where Pₖₗ = πₖπₗ(1 ± aₖₗ), with plus under the same exposure."""
        covariance = self.covariance[seen][:, seen]
        rows = self.bound.factor[seen]
        block = covariance + rows @ rows.T + scipy.sparse.diags_array(self.bound.added[seen])
        signs = scipy.sparse.diags_array(np.where(seen < len(self.kept), 1.0, -1.0))
        change = (signs @ covariance @ signs).tocsr()
        change.data = 1 / (1 + change.data) - 1
        inverse = scipy.sparse.diags_array(1 / self.probabilities.ravel()[seen])
        return (inverse @ (block + block * change) @ inverse).tocsr()
