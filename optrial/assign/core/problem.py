"""The assignment problem, for two arms or many, and its D-criterion.

The criterion is that of Wang, Xie and Ryzhov (2026), "D-optimal partitioning: design of experiments
under heterogeneous treatment effects", with one log-determinant for each arm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from optrial.assign.core.grouped import FREE, GroupedUnits
from optrial.assign.core.rotation import balanced_rotation
from optrial.numerics.linalg import Arms, Floats, Ints, log_det_gram


@dataclass(frozen=True)
class AssignmentProblem(GroupedUnits):
    """Give each group an arm, from 0, so as to maximise Σₐ log det Xₐ'Xₐ within limits on counts.

    Xₐ has the rows of the units in arm a. Every count is of groups, preassigned ones included.
    """

    fixed: Ints
    """Each group's preassigned arm, or FREE."""
    min_counts: Ints
    """(strata + 1) × arms: the fewest groups in each stratum and arm, and then in each arm."""
    max_counts: Ints
    """The most groups, in the same form."""
    expected_counts: Floats | None = None
    """strata × arms: the counts before rounding, if the limits come from shares."""
    ratios: Ints | None = None
    """The allocation ratio in whole numbers, if the limits come from one."""
    rounded: bool = False
    """Whether it has been decided which way each expected count is rounded."""

    @classmethod
    def in_ratios(cls, units: GroupedUnits, fixed: Ints, ratios: Ints) -> Self:
        """The free groups of each stratum, and all of them together, go to the arms in these
        ratios. Each count may be rounded down or up."""
        shape = (int(units.stratum.max()) + 1, len(ratios))
        sizes = np.bincount(units.stratum[fixed == FREE], minlength=shape[0])
        wanted = with_totals(np.outer(sizes, ratios) / ratios.sum())
        preassigned = _cross_tabulate(units.stratum, fixed, shape)
        return cls(
            matrix=units.matrix,
            group=units.group,
            stratum=units.stratum,
            fixed=fixed,
            min_counts=preassigned + np.floor(wanted.round(6)).astype(np.int64),
            max_counts=preassigned + np.ceil(wanted.round(6)).astype(np.int64),
            expected_counts=(preassigned + wanted)[:-1].astype(float),
            ratios=ratios,
        )

    @classmethod
    def with_treated_limits(
        cls, units: GroupedUnits, fixed: Ints, low: Ints, high: Ints, expected: Floats | None = None
    ) -> Self:
        """Two arms, with from `low` to `high` groups in arm 1: in each stratum, and then in all.

        `expected` is each stratum's count in arm 1 before rounding, if there is one.
        """
        sizes = np.bincount(units.stratum, minlength=len(low) - 1)
        totals = np.append(sizes, units.groups)
        return cls(
            matrix=units.matrix,
            group=units.group,
            stratum=units.stratum,
            fixed=fixed,
            min_counts=np.column_stack([totals - high, low]),
            max_counts=np.column_stack([totals - low, high]),
            expected_counts=None if expected is None else np.c_[sizes - expected, expected],
        )

    @property
    def arms(self) -> int:
        """The number of arms."""
        return int(self.min_counts.shape[1])

    @property
    def strata(self) -> int:
        """The number of strata."""
        return len(self.min_counts) - 1

    @cached_property
    def free(self) -> Ints:
        """The numbers of the groups that are not preassigned."""
        return np.flatnonzero(self.fixed == FREE)

    @property
    def free_strata(self) -> Ints:
        """The stratum of each free group."""
        return self.stratum[self.free]

    def counts(self, arms: Arms) -> Ints:
        """An assignment's counts, in the form of `min_counts`. FREE groups are not counted."""
        return _cross_tabulate(self.stratum, arms, (self.strata, self.arms))

    @cached_property
    def free_limits(self) -> tuple[Ints, Ints]:
        """`min_counts` and `max_counts` without the preassigned groups."""
        preassigned = self.counts(self.fixed)
        return self.min_counts - preassigned, self.max_counts - preassigned

    def with_counts(self, counts: Ints) -> Self:
        """This problem with exactly these counts, which have the form of `min_counts`."""
        return replace(
            self,
            min_counts=counts,
            max_counts=counts,
            expected_counts=counts[:-1].astype(float),
            rounded=True,
        )

    def allows(self, arms: Arms) -> bool:
        """Whether an assignment meets every limit and keeps every preassigned arm."""
        if arms.min() < 0 or arms.max() >= self.arms:
            return False
        counts = self.counts(arms)
        within = (self.min_counts <= counts) & (counts <= self.max_counts)
        return bool(within.all() and ((self.fixed == FREE) | (self.fixed == arms)).all())

    @cached_property
    def rotation(self) -> Arms:
        """Allowed assignments of the free groups, over which each has the arms in `ratios`."""
        assert self.ratios is not None
        return balanced_rotation(self.free_strata, self.ratios)

    def random(self, rng: np.random.Generator, total: int | None = None) -> Arms:
        """A completely randomized assignment within each stratum, in the arms' `ratios`.

        Without ratios it takes a `TwoArmProblem`, which alone uses `total`.
        """
        arms = self.fixed.astype(np.int8)
        strata = self.free_strata
        if self.rounded:
            cells = np.tile(np.arange(self.arms), self.strata)
            dealt = np.repeat(cells, self.free_limits[0][:-1].ravel())
        else:
            row = self.rotation[rng.integers(len(self.rotation))]
            dealt = row[np.argsort(strata, kind="stable")]
        arms[self.free[np.lexsort((rng.random(len(strata)), strata))]] = dealt
        return arms

    def arm_values(self, arms: Arms) -> list[float]:
        """Each arm's log det Xₐ'Xₐ, which is minus infinity if it cannot estimate the model."""
        unit_arms = arms[self.group]
        return [log_det_gram(self.matrix[unit_arms == arm]) for arm in range(self.arms)]

    def value(self, arms: Arms | None) -> float:
        """The D-criterion of an assignment, or minus infinity if there is none."""
        return -np.inf if arms is None else sum(self.arm_values(arms))

    def efficiency(self, value: float, best: float) -> float:
        """The D-efficiency of `value` relative to `best`: exp(2 (value − best) / (arms × d))."""
        return float(np.exp(2 * (value - best) / (self.arms * self.parameters)))


def with_totals(by_stratum: Arms) -> Arms:
    """A table of strata × arms, with one more row for its column sums."""
    return np.vstack([by_stratum, by_stratum.sum(axis=0)])


def _cross_tabulate(stratum: Ints, arms: Arms, shape: tuple[int, int]) -> Ints:
    cells = (stratum * shape[1] + arms)[arms >= 0]
    return with_totals(np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape))
