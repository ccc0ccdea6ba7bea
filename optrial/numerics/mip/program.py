"""A mixed-integer program held as arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from optrial import limits
from optrial.numerics.linalg import Floats, Ints


@dataclass(frozen=True)
class Cut:
    """The linear constraint coefficients @ x[variables] ≤ most."""

    variables: Ints
    coefficients: Floats
    most: float


Separator = Callable[[Floats], list[Cut]]
"""Given an integer solution, returns the constraints that it breaks."""


@dataclass(frozen=True)
class MipResult:
    """What a solver reports, not yet checked.

    `bound` is a lower bound on the objective, and infinite if the program is infeasible. `finished`
    says that the solver proved optimality or infeasibility.
    """

    solution: Floats | None
    bound: float
    finished: bool


class Program:
    """A program that minimises a linear objective under linear and rotated cone constraints."""

    def __init__(self) -> None:
        self.low = np.zeros(0)
        self.high = np.zeros(0)
        self.cost = np.zeros(0)
        self.unit = 1.0
        """What an objective of 1 stands for. Solvers' tolerances suit an objective near 1, so they
        are given `cost` as it is, and their bounds are in this unit."""
        self.integer = np.zeros(0, dtype=bool)
        self.cones = np.zeros((0, 3), dtype=np.int64)
        self._rows: list[tuple[Ints, Floats, Floats, Floats]] = []

    def variables(
        self,
        shape: int | tuple[int, ...],
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        integer: bool = False,
    ) -> Ints:
        """Add an array of variables and return their numbers."""
        start = len(self.low)
        count = int(np.prod(shape))
        advice = "Use the default method, or a smaller problem."
        limits.require_within(start + count, limits.MIP_VARIABLES, "solver variables", advice)
        self.low = np.append(self.low, np.broadcast_to(low, shape))
        self.high = np.append(self.high, np.broadcast_to(high, shape))
        self.cost = np.append(self.cost, np.zeros(count))
        self.integer = np.append(self.integer, np.full(count, integer))
        return np.arange(start, start + count).reshape(shape)

    def require(
        self,
        variables: Ints,
        coefficients: ArrayLike,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
    ) -> None:
        """Add rows low ≤ Σ coefficients × variables ≤ high, summing over the last axis."""
        numbers, values = np.broadcast_arrays(variables, np.asarray(coefficients, dtype=float))
        ends = [np.broadcast_to(end, numbers.shape[:-1]).ravel() for end in (low, high)]
        flat = (len(ends[0]), numbers.shape[-1])
        self._rows.append((numbers.reshape(flat), values.reshape(flat), ends[0], ends[1]))

    def relate(
        self, *terms: tuple[ArrayLike, Ints], low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> None:
        """Add one row for each element of a sum of (coefficient, variables) arrays."""
        arrays = np.broadcast_arrays(*(part for term in terms for part in term))
        self.require(np.stack(arrays[1::2], axis=-1), np.stack(arrays[::2], axis=-1), low, high)

    def require_cones(self, root: Ints, left: Ints, right: Ints) -> None:
        """root² ≤ left × right for each element. `left` and `right` must be non-negative."""
        triples = np.stack(np.broadcast_arrays(root, left, right), axis=-1)
        self.cones = np.vstack([self.cones, triples.reshape(-1, 3)])

    @property
    def size(self) -> int:
        """The number of coefficients, with a cone counted as ten."""
        return sum(numbers.size for numbers, *_ in self._rows) + 10 * len(self.cones)

    def linear_rows(self) -> tuple[scipy.sparse.csr_array, Floats, Floats]:
        """Return A, low and high for the linear constraints low ≤ Ax ≤ high."""
        blocks = []
        for numbers, values, _, _ in self._rows:
            places = (np.repeat(np.arange(len(numbers)), numbers.shape[1]), numbers.ravel())
            shape = (len(numbers), len(self.low))
            blocks.append(scipy.sparse.csr_array((values.ravel(), places), shape=shape))
        matrix = scipy.sparse.vstack(blocks, format="csr")
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        low, high = (np.concatenate([row[end] for row in self._rows]) for end in (2, 3))
        return matrix, low.astype(float), high.astype(float)
