"""An optimality criterion in numbers: what a design's covariance Σ is worth."""

from dataclasses import dataclass

import numpy as np

from optrial.design.core.criteria import CRITERIA, Optimality
from optrial.errors import InputError
from optrial.numerics.linalg import Floats, Ints, row_squares, triangle


@dataclass(frozen=True)
class Criterion:
    """The largest of tr(B Σ B') over some blocks of rows B, or log det Σ when there are no rows.

    `rows` (R × m) stacks the blocks; block k is `rows[starts[k]:starts[k + 1]]`. Every criterion of
    `criteria.py` takes this form, and the engines know no other.
    """

    name: str
    rows: Floats
    starts: Ints

    @classmethod
    def determinant(cls, parameters: int) -> "Criterion":
        """The D criterion, log det Σ."""
        return cls("D", np.zeros((0, parameters)), np.zeros(2, dtype=np.int64))

    @classmethod
    def total(cls, name: str, rows: Floats) -> "Criterion":
        """The sum of the rows' variances."""
        if len(rows) > rows.shape[1]:
            rows = triangle(rows)
        return cls(name, rows, np.array([0, len(rows)]))

    @classmethod
    def worst(cls, name: str, rows: Floats) -> "Criterion":
        """The largest of the rows' variances."""
        return cls(name, rows, np.arange(len(rows) + 1))

    @classmethod
    def minimax(cls, name: str, blocks: list[Floats]) -> "Criterion":
        """The largest of the blocks' summed variances."""
        return cls(name, np.vstack(blocks), np.cumsum([0, *map(len, blocks)]))

    @classmethod
    def named(cls, name: str, regressors: Floats) -> "Criterion":
        """The criterion of this name, for candidates with these model rows."""
        definition = CRITERIA.get(name)
        if definition is None or definition.of_contrasts:
            raise InputError(f"There is no criterion {name!r} that the regressors alone define.")
        if definition.logarithmic:
            return cls.determinant(regressors.shape[1])
        rows = definition.combinations(np.eye(regressors.shape[1]), regressors)
        return cls.worst(name, rows) if definition.worst_case else cls.total(name, rows)

    @property
    def definition(self) -> Optimality:
        """What the criterion's name stands for."""
        return CRITERIA[self.name]

    @property
    def logarithmic(self) -> bool:
        """Whether this is log det Σ, whose gaps are differences rather than ratios."""
        return len(self.rows) == 0

    @property
    def size(self) -> int:
        """The number of blocks. With more than one, the criterion is not smooth."""
        return len(self.starts) - 1

    def block(self, index: int) -> Floats:
        """The rows B of one block."""
        return self.rows[self.starts[index] : self.starts[index + 1]]

    def weighted_rows(self, shares: Floats) -> Floats:
        """The rows whose variances add up to the mean of the terms, weighted by `shares`."""
        return self.rows * np.sqrt(np.repeat(shares, np.diff(self.starts)))[:, None]

    @property
    def grams(self) -> Floats:
        """Each block's L′L, flattened into a row, so that its product with vec(Σ) is the term."""
        return np.array([(block.T @ block).ravel() for block in map(self.block, range(self.size))])

    def only(self, blocks: Ints) -> "Criterion":
        """The largest value among these blocks alone."""
        return Criterion.minimax(self.name, [self.block(k) for k in blocks])

    def terms(self, root: Floats) -> Floats:
        """Each block's value at Σ = root root', for a triangular root."""
        if self.logarithmic:
            return np.array([2 * np.log(np.abs(np.diag(root))).sum()])
        return np.add.reduceat(row_squares(self.rows @ root), self.starts[:-1])

    def value(self, root: Floats) -> float:
        """The criterion at Σ = root root', for a triangular root."""
        return float(self.terms(root).max())

    def excess(self, value: float, reference: float) -> float:
        """How much worse a value is than a reference: by a difference for D, else relatively."""
        if not np.isfinite(reference):
            return -np.inf if value < reference else np.inf
        return (value - reference) / (1.0 if self.logarithmic else reference)

    def efficiency(self, value: float, best: float) -> float:
        """The share of the runs with which a design worth `best` would match `value`."""
        if self.logarithmic:
            return float(np.exp((best - value) / self.rows.shape[1]))
        return best / value


@dataclass(frozen=True)
class Limit:
    """A constraint that `criterion` may not exceed `most`."""

    criterion: Criterion
    most: float

    @property
    def scale(self) -> float:
        """The size to which the limit's tolerance is relative."""
        return 1.0 if self.criterion.logarithmic else abs(self.most)
