"""What a partitioning problem is, and what a given assignment is worth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optrial.assign.core.grouped import FREE, Grouped
from optrial.numerics.linalg import Bools, Floats, Ints, log_det_gram
from optrial.numerics.outliers import shrinkage


@dataclass(frozen=True)
class PartitionProblem(Grouped):
    """Maximise log det X₁'X₁ + log det X₀'X₀ over which groups are treated.

    Counts count groups: stratum s treats from `low[s]` to
    `high[s]`, and all together from `least` to `most`. `fixed` is 0, 1 or FREE for each group.
    `quota` is each stratum's count before rounding, if the counts come from a share.
    """

    low: Ints
    high: Ints
    least: int
    most: int
    fixed: Ints
    quota: Floats | None = None

    @classmethod
    def simple(cls, matrix: Floats, least: int = 0, most: int | None = None) -> "PartitionProblem":
        """Single units, one stratum, nothing fixed."""
        count = len(matrix)
        most = count if most is None else most
        stratum = np.zeros(count, dtype=np.int64)
        ends = (np.array([0]), np.array([count]))
        return cls(matrix, np.arange(count), stratum, *ends, least, most, np.full(count, FREE))

    @cached_property
    def offset(self) -> float:
        """The value less the same expression in U."""
        return 2 * log_det_gram(self.matrix)

    @cached_property
    def tamed(self) -> "PartitionProblem":
        """This problem, or a stand-in for it with any extreme outliers drawn in.

        Scaling a far row scales every determinant almost alike, and makes none singular.
        """
        factors = shrinkage(self.matrix)
        return self if factors.min() == 1 else replace(self, matrix=self.matrix * factors[:, None])

    @property
    def ceiling(self) -> float:
        """The value if each arm had half of the information: `value` less log det(I − D²)."""
        return self.offset - 2 * self.parameters * float(np.log(2))

    @cached_property
    def free(self) -> Ints:
        return np.flatnonzero(self.fixed == FREE)

    def tally(self, marked: Bools) -> Ints:
        return np.bincount(self.stratum[marked], minlength=len(self.low))

    @cached_property
    def open_range(self) -> tuple[Ints, Ints, int, int]:
        """`low`, `high`, `least` and `most` for the free groups, as tight as they can be."""
        given = self.tally(self.fixed == 1)
        free = self.tally(self.fixed == FREE)
        low = np.maximum(self.low - given, 0)
        high = np.minimum(self.high - given, free)
        least = max(self.least - given.sum(), low.sum())
        return low, high, int(least), int(min(self.most - given.sum(), high.sum()))

    @property
    def satisfiable(self) -> bool:
        low, high, least, most = self.open_range
        return bool((low <= high).all() and least <= most)

    @property
    def starved(self) -> bool:
        """Whether all the units that could be in some arm together cannot estimate the model."""
        low, high, least, most = self.open_range
        sizes = self.tally(self.fixed == FREE)
        free = self.fixed == FREE
        reach = (
            (self.fixed == 1) | (free & (high > 0)[self.stratum] & (most > 0)),
            (self.fixed == 0) | (free & (low < sizes)[self.stratum] & (least < sizes.sum())),
        )
        return any(
            not arm.all() and log_det_gram(self.matrix[arm[self.group]]) == -np.inf for arm in reach
        )

    @property
    def mirrored(self) -> bool:
        """Whether swapping the arms turns every allowed assignment into an allowed one."""
        low, high, least, most = self.open_range
        whole = len(self.free) == self.groups and least + most == self.groups
        single = len(low) == 1
        return whole and (single or bool((low + high == self.tally(self.fixed == FREE)).all()))

    def both_arms_capped(self) -> "PartitionProblem":
        """Under a budget of half or more, the narrower problem in which mirror images fit too."""
        plain = len(self.free) == self.groups and len(self.low) == 1
        _, _, least, most = self.open_range
        if plain and least <= self.groups - most <= most:
            return replace(self, least=self.groups - most)
        return self

    def with_fixed(self, fixed: Ints) -> "PartitionProblem":
        return self._sharing_basis(replace(self, fixed=fixed))

    def with_counts(self, counts: Ints) -> "PartitionProblem":
        """With exactly these counts in the strata."""
        total = int(counts.sum())
        return self._sharing_basis(replace(self, low=counts, high=counts, least=total, most=total))

    def _sharing_basis(self, child: "PartitionProblem") -> "PartitionProblem":
        shared = ("basis", "offset", "membership", "grams")
        child.__dict__.update({k: v for k, v in self.__dict__.items() if k in shared})
        return child

    def allows(self, treated: Bools) -> bool:
        counts = self.tally(treated)
        return bool(
            ((self.fixed == FREE) | (self.fixed == treated)).all()
            and ((self.low <= counts) & (counts <= self.high)).all()
            and self.least <= counts.sum() <= self.most
        )

    def information(self, shares: Floats | Bools) -> Floats:
        """The treated arm's information in U, for a share of each group."""
        weights = shares[self.group]
        used = np.flatnonzero(weights)
        return (self.basis[used].T * weights[used]) @ self.basis[used]

    def value(self, treated: Bools | None) -> float:
        """Minus infinity if an arm cannot estimate the model, which `log_det_gram` decides."""
        if treated is None:
            return -np.inf
        spectrum = np.linalg.eigvalsh(self.information(treated))
        if min(spectrum[0], 1 - spectrum[-1]) < 1e-4:  # too few of its digits are right
            on = treated[self.group]
            return log_det_gram(self.matrix[on]) + log_det_gram(self.matrix[~on])
        return float(np.log(spectrum * (1 - spectrum)).sum()) + self.offset

    def top_scoring(self, scores: Floats, total: int | None = None) -> Bools:
        """The allowed assignment with the highest total score; `total` fixes the free count."""
        low, high, least, most = self.open_range
        order = self.free[np.argsort(-scores[self.free], kind="stable")]
        strata = self.stratum[order]
        by_stratum = np.argsort(strata, kind="stable")
        rank = np.empty(len(order), dtype=np.int64)
        grouped = strata[by_stratum]
        rank[by_stratum] = np.arange(len(order)) - np.searchsorted(grouped, grouped)
        needed = order[rank < low[strata]]
        optional = order[(rank >= low[strata]) & (rank < high[strata])]
        wanted = len(needed) + np.sum(scores[optional] > 0) if total is None else total
        treated: Bools = self.fixed == 1
        treated[needed] = True
        treated[optional[: np.clip(wanted, least, most) - len(needed)]] = True
        return treated

    def random(self, rng: np.random.Generator, total: int | None = None) -> Bools:
        """A random allowed assignment, with arms as equal as the counts permit."""
        if total is None:
            total = (self.groups + int(rng.integers(2))) // 2 - int(np.sum(self.fixed == 1))
        return self.top_scoring(rng.random(self.groups), total)

    def efficiency(self, value: float, best: float) -> float:
        """D-efficiency for the d treatment effects, relative to an assignment worth `best`."""
        return float(np.exp((value - best) / self.parameters))
