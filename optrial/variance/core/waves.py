"""The randomization of a rolling trial: one table of draws for each wave.

The waves count as independent. That is exact for optrial's draws, which ignore earlier arms. If a
wave's draws did depend on them, its errors would still have mean 0 given the past, so the waves'
variances would still add.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.numerics.linalg import Arms, Bools, Floats, Ints, dense_ranks
from optrial.stored_names import stored_as
from optrial.variance.core.randomization import Draws, Randomization, Support


@stored_as(preassigned="settled")
@dataclass(frozen=True)
class Waves(Randomization):
    """Independent tables of draws, one for each wave of enrolment.

    Unit i is in `tables[wave[i]]`. Where `wave` is −1 it always gets the arm `preassigned[i]`.
    """

    wave: Ints
    tables: list[Arms]
    preassigned: Arms
    periods: Ints | None = None
    """Each wave's period of constant allocation, if the arms are to be compared within those."""

    @cached_property
    def period(self) -> Ints | None:
        """Each unit's period of constant allocation, or −1 for a preassigned unit."""
        return None if self.periods is None else np.append(self.periods, -1)[self.wave]

    def closed(self, arm: int) -> Bools:
        """The units that arrived while this arm was not open."""
        lacks = [not (table == arm).any() for table in self.tables]
        return np.asarray(np.append(lacks, False)[self.wave] & (self.periods is not None))

    @cached_property
    def parts(self) -> list[tuple[Ints, Draws]]:
        """Each wave's units and its distinct draws."""
        counted = [
            np.unique(table, axis=0, return_counts=True)
            if table.shape[1] <= 100  # beyond that they hardly repeat
            else (table, np.ones(len(table)))
            for table in self.tables
        ]
        return [
            (np.flatnonzero(self.wave == number), Draws(rows, times / times.sum()))
            for number, (rows, times) in enumerate(counted)
        ]

    @property
    def resolution(self) -> float:
        """The probability of one draw of the shortest table."""
        return 1 / min(map(len, self.tables))

    @property
    def assignments(self) -> float:
        """The product of the waves' effective numbers of assignments."""
        return math.prod(min(draws.assignments, 1e6) for _, draws in self.parts)

    def marginal(self, arm: int) -> Floats:
        """Each unit's probability of this arm in its wave's table."""
        probabilities: Floats = np.equal(self.preassigned, arm).astype(float)
        for units, draws in self.parts:
            probabilities[units] = draws.marginal(arm)
        return probabilities

    def cluster_labels(self) -> Ints:
        """The clusters of each wave's table. The preassigned units count as one more."""
        labels = np.zeros(len(self.wave), dtype=np.int64)
        for units, draws in self.parts:
            labels[units] = labels.max() + 1 + draws.cluster_labels()
        return dense_ranks(labels)

    def sample(self, rng: np.random.Generator, count: int) -> Bools:
        """Picks a row of each wave's table independently, `count` times."""
        table = np.tile(self.preassigned, (count, 1))
        for units, draws in self.parts:
            table[:, units] = draws.sample(rng, count)
        return table

    def support(self, most: int) -> Support | None:
        """Every combination of the waves' draws, if they are few enough."""
        sizes = [len(draws.table) for _, draws in self.parts]
        if math.prod(sizes) > max(most, *sizes):
            return None
        table = self.preassigned[None]
        weights = np.ones(1)
        for units, draws in self.parts:
            table = np.repeat(table, len(draws.table), axis=0)
            table[:, units] = np.tile(draws.table, (len(weights), 1))
            weights = np.outer(weights, draws.weights).ravel()
        return table, weights

    def joint(self, first: int, second: int) -> Floats:
        """Counted over a wave's table for two of its units, and a product otherwise."""
        joint: Floats = np.outer(self.marginal(first), self.marginal(second))
        for units, draws in self.parts:
            weighted = (draws.table == first).T * draws.weights
            joint[np.ix_(units, units)] = weighted @ (draws.table == second)
        return joint

    def why_impossible(self, treated: Bools, ids: Sequence[str]) -> str | None:
        """Names a preassigned unit that moved, or a wave that matches none of its draws."""
        if len(moved := np.flatnonzero((self.wave < 0) & (treated != self.preassigned))):
            return f"unit {ids[moved[0]]} had probability 0 of the treatment it got"
        for units, draws in self.parts:
            if reason := draws.why_impossible(treated[units], ids):
                return f"in the wave of unit {ids[units[0]]}, {reason}"
        return None
