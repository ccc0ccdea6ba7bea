"""The assignment problem in the terms of the two-arm methods: which groups are treated.

With U an orthonormal basis of the model matrix and M the treated arm's information in it, the other
arm's is I − M. So the D-criterion is log det(I − D²) plus a constant, where D = 2M − I (Wang, Xie
and Ryzhov 2026, "D-optimal partitioning").
"""

from dataclasses import fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from optrial.assign.core.grouped import FREE, GroupedUnits
from optrial.assign.core.problem import AssignmentProblem, with_totals
from optrial.numerics.linalg import Arms, Bools, Floats, Ints, log_det_gram
from optrial.numerics.outliers import shrinkage


class TwoArmProblem(AssignmentProblem):
    """A view of a problem with two arms, in which arm 1 is "treated". It has no data of its own."""

    @classmethod
    def of(cls, problem: AssignmentProblem) -> Self:
        """This view of a problem that has two arms."""
        assert problem.arms == 2
        data = {field.name: getattr(problem, field.name) for field in fields(problem)}
        return cls(**data)._with_basis_of(problem)

    @classmethod
    def simple(cls, matrix: Floats, least: int = 0, most: int | None = None) -> Self:
        """Treat from `least` to `most` of the rows, without clusters, strata or preassignment."""
        count = len(matrix)
        units = GroupedUnits(matrix, np.arange(count), np.zeros(count, dtype=np.int64))
        high = np.array([count, count if most is None else most])
        return cls.with_treated_limits(units, np.full(count, FREE), np.array([0, least]), high)

    @property
    def low(self) -> Ints:
        """The fewest groups that each stratum may treat."""
        return self.min_counts[:-1, 1]

    @property
    def high(self) -> Ints:
        """The most groups that each stratum may treat."""
        return self.max_counts[:-1, 1]

    @property
    def least(self) -> int:
        """The fewest groups that may be treated in all."""
        return int(self.min_counts[-1, 1])

    @property
    def most(self) -> int:
        """The most groups that may be treated in all."""
        return int(self.max_counts[-1, 1])

    @property
    def quota(self) -> Floats | None:
        """Each stratum's number treated before rounding, if the limits come from a share."""
        return None if self.expected_counts is None else self.expected_counts[:, 1]

    @cached_property
    def offset(self) -> float:
        """What the D-criterion loses when the model matrix is replaced by its basis U."""
        return 2 * log_det_gram(self.matrix)

    @cached_property
    def with_outliers_shrunk(self) -> Self:
        """A copy with any extreme rows scaled down, or this very problem if it has none.

        Scaling a far row scales every determinant almost alike, and makes none singular.
        """
        factors = shrinkage(self.matrix)
        return self if factors.min() == 1 else replace(self, matrix=self.matrix * factors[:, None])

    @property
    def ceiling(self) -> float:
        """The D-criterion under perfect balance, D = 0. No assignment can exceed it."""
        return self.offset - 2 * self.parameters * float(np.log(2))

    def per_stratum(self, marked: Bools) -> Ints:
        """The number of marked groups in each stratum."""
        return np.bincount(self.stratum[marked], minlength=self.strata)

    @property
    def free_sizes(self) -> Ints:
        """How many groups of each stratum are free."""
        return self.per_stratum(self.fixed == FREE)

    @property
    def free_quota(self) -> Floats | None:
        """How many of each stratum's free groups are treated on average, if that is set."""
        return None if self.quota is None else self.quota - self.per_stratum(self.fixed == 1)

    @cached_property
    def free_range(self) -> tuple[Ints, Ints, int, int]:
        """`low`, `high`, `least` and `most` for the free groups, as tight as they can be."""
        given = self.per_stratum(self.fixed == 1)
        low = np.maximum(self.low - given, 0)
        high = np.minimum(self.high - given, self.free_sizes)
        least = max(self.least - given.sum(), low.sum())
        return low, high, int(least), int(min(self.most - given.sum(), high.sum()))

    @property
    def satisfiable(self) -> bool:
        """Whether some assignment meets the limits on the counts."""
        low, high, least, most = self.free_range
        return bool((low <= high).all() and least <= most)

    @property
    def always_singular(self) -> bool:
        """Whether some arm could not estimate the model even with every unit that may join it."""
        low, high, least, most = self.free_range
        free = self.fixed == FREE
        sizes = self.per_stratum(free)
        reach = (
            (self.fixed == 1) | (free & (high > 0)[self.stratum] & (most > 0)),
            (self.fixed == 0) | (free & (low < sizes)[self.stratum] & (least < sizes.sum())),
        )
        return any(
            not arm.all() and log_det_gram(self.matrix[arm[self.group]]) == -np.inf for arm in reach
        )

    @property
    def symmetric(self) -> bool:
        """Whether swapping the arms turns every allowed assignment into an allowed one."""
        low, high, least, most = self.free_range
        whole = len(self.free) == self.groups and least + most == self.groups
        return whole and (self.strata == 1 or bool((low + high == self.free_sizes).all()))

    def both_arms_capped(self) -> Self:
        """The problem in which a budget of half or more caps the control too, so that it is
        symmetric. Any other problem is returned as it is."""
        plain = len(self.free) == self.groups and self.strata == 1
        _, _, least, most = self.free_range
        if plain and least <= self.groups - most <= most:
            low = np.append(self.low, self.groups - most)
            high = self.max_counts[:, 1]
            return self.with_treated_limits(self, self.fixed, low, high, self.quota)
        return self

    def with_fixed(self, fixed: Ints) -> Self:
        """This problem with other groups preassigned, and the same limits."""
        return replace(self, fixed=fixed)._with_basis_of(self)

    def with_treated_counts(self, treated: Ints) -> Self:
        """This problem with exactly so many groups treated in each stratum."""
        sizes = np.bincount(self.stratum, minlength=self.strata)
        counts = with_totals(np.column_stack([sizes - treated, treated]))
        return self.with_counts(counts)._with_basis_of(self)

    def _with_basis_of(self, parent: AssignmentProblem) -> Self:
        """Take over the cached properties that depend only on the units."""
        shared = ("basis", "offset", "membership", "grams")
        self.__dict__.update({k: v for k, v in parent.__dict__.items() if k in shared})
        return self

    def information(self, shares: Arms) -> Floats:
        """M, the treated arm's information in U, if this share of each group is treated."""
        weights = shares[self.group]
        used = np.flatnonzero(weights)
        return np.asarray((self.basis[used].T * weights[used]) @ self.basis[used])

    def value(self, arms: Arms | None) -> float:
        """The D-criterion from the eigenvalues of M, which is quicker than from each arm's rows."""
        if arms is None:
            return -np.inf
        spectrum = np.linalg.eigvalsh(self.information(arms))
        if min(spectrum[0], 1 - spectrum[-1]) < 1e-4:  # too few of its digits are right
            return super().value(arms)
        return float(np.log(spectrum * (1 - spectrum)).sum()) + self.offset

    def top_scoring(self, scores: Floats, total: int | None = None) -> Bools:
        """The allowed assignment whose treated groups have the highest sum of scores.

        It treats `total` free groups, if that is given, or as near that as the limits allow.
        """
        low, high, least, most = self.free_range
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
        """A random allowed assignment that treats `total` free groups. By default the arms are as
        equal as the limits allow."""
        if total is None:
            total = (self.groups + int(rng.integers(2))) // 2 - int(np.sum(self.fixed == 1))
        return self.top_scoring(rng.random(self.groups), total)


def ready_to_randomize(problem: AssignmentProblem) -> AssignmentProblem:
    """The problem in the form whose `random` meets its limits: without ratios, the two-arm view."""
    return TwoArmProblem.of(problem) if problem.ratios is None else problem
