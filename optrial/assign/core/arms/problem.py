"""What the problem is, and what a given assignment is worth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optrial.assign.core.arms.layouts import even_layouts
from optrial.assign.core.grouped import FREE, Grouped
from optrial.assign.core.problem import PartitionProblem
from optrial.numerics.linalg import Arms, Floats, Ints, log_det_gram


@dataclass(frozen=True)
class ArmsProblem(Grouped):
    """Maximise Σₐ log det Xₐ'Xₐ over each group's arm.

    `fixed` is an arm or FREE. The free groups of each stratum, and all of them together, go to the
    arms in the whole `ratios`, with each count rounded down or up.
    """

    ratios: Ints
    fixed: Ints
    counts: Ints | None = None
    """strata × arms, if the rounding has been decided."""

    @property
    def arms(self) -> int:
        return len(self.ratios)

    @cached_property
    def free(self) -> Ints:
        return np.flatnonzero(self.fixed == FREE)

    @cached_property
    def quota(self) -> Floats:
        """strata × arms, for the free groups."""
        if self.counts is not None:
            return self.counts.astype(float)
        sizes = np.bincount(self.stratum[self.free], minlength=self.stratum.max() + 1)
        return np.asarray(np.outer(sizes, self.ratios) / self.ratios.sum())

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The least and most counts of free groups: a row for each stratum, and one for all."""
        rows = np.round(np.vstack([self.quota, self.quota.sum(axis=0)]), 6)
        return np.floor(rows), np.ceil(rows)

    def tally(self, arms: Arms) -> Ints:
        cells = self.stratum[self.free] * self.arms + arms[self.free]
        return np.bincount(cells, minlength=self.quota.size).reshape(self.quota.shape)

    def allows(self, arms: Arms) -> bool:
        if arms.min() < 0 or arms.max() >= self.arms:
            return False
        counts = self.tally(arms)
        (low, high) = self.limits
        rows = np.vstack([counts, counts.sum(axis=0)])
        kept = self.fixed != FREE
        return bool(((low <= rows) & (rows <= high)).all() and (arms == self.fixed)[kept].all())

    @cached_property
    def layouts(self) -> Arms:
        """Allowed assignments of the free groups. Among them, each has each arm in its ratio."""
        return even_layouts(self.stratum[self.free], self.ratios)

    def random(self, rng: np.random.Generator, total: int | None = None) -> Arms:
        """`total` is only for the two-arm problem."""
        arms = self.fixed.astype(np.int8)
        strata = self.stratum[self.free]
        if self.counts is None:
            dealt = self.layouts[rng.integers(len(self.layouts))][np.argsort(strata, kind="stable")]
        else:
            dealt = np.repeat(np.tile(np.arange(self.arms), len(self.counts)), self.counts.ravel())
        arms[self.free[np.lexsort((rng.random(len(strata)), strata))]] = dealt
        return arms

    def rounded(self, rng: np.random.Generator) -> "ArmsProblem":
        return replace(self, counts=self.tally(self.random(rng)))

    def values(self, arms: Arms) -> list[float]:
        """Each arm's log-determinant; minus infinity if it cannot estimate the model."""
        own = arms[self.group]
        return [log_det_gram(self.matrix[own == arm]) for arm in range(self.arms)]

    def value(self, arms: Arms | None) -> float:
        return -np.inf if arms is None else sum(self.values(arms))

    def efficiency(self, value: float, best: float) -> float:
        """D-efficiency as for two arms, whose value has two log-determinants for d effects."""
        return float(np.exp(2 * (value - best) / (self.arms * self.parameters)))


AnyProblem = PartitionProblem | ArmsProblem
