"""The randomizations: Bernoulli, complete, a table of draws, or a user's function."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.errors import InputError
from optrial.numerics.forecast import effective_draws
from optrial.numerics.linalg import Arms, Bools, Floats, Ints, dense_ranks

Support = tuple[Bools, Floats]
"""Every possible assignment (one a row), and their probabilities."""


class Randomization:
    """A probability distribution over assignments of the units to arms."""

    @property
    def resolution(self) -> float:
        """How far two probabilities that are meant to be equal may differ, as in a finite table."""
        return 0.0

    @property
    def assignments(self) -> float:
        """The effective number of different assignments. Very many count as infinitely many."""
        support = self.support(10_000) if len(self.cluster_labels()) <= 2000 else None
        return np.inf if support is None else effective_draws(*support)

    def sample(self, rng: np.random.Generator, count: int) -> Bools:
        """Independent random assignments: count × units."""
        raise NotImplementedError

    def support(self, most: int) -> Support | None:
        """The whole distribution, if it is known and has at most `most` assignments."""
        return None

    def marginal(self, arm: int) -> Floats:
        """Each unit's probability of this arm."""
        raise NotImplementedError

    def joint(self, first: int, second: int) -> Floats | None:
        """Pr(z_i = first and z_j = second) in closed form, with impossible pairs exactly 0."""
        return None

    def why_impossible(self, treated: Bools, ids: Sequence[str]) -> str | None:
        """Why this assignment cannot have been drawn, if it cannot."""
        return None

    def completed(self, arms: Floats, strictly: bool) -> Bools | None:
        """The assignment that agrees with `arms` where they are not NaN, if only one does.

        Unless `strictly`, it is enough that those which agree differ only in interchangeable units.
        """
        return None

    def cluster_labels(self) -> Ints:
        """A label for each unit, shared by those that always get the same treatment."""
        return identical_columns(self.sample(np.random.default_rng(0), 2000))


def identical_columns(table: Bools) -> Ints:
    """A label for each column, shared by equal columns. They are compared by a random hash."""
    marks = np.zeros(table.shape[1], dtype=np.uint64)
    keys = np.random.default_rng(0).integers(2**64, size=len(table), dtype=np.uint64)
    for row, key in zip(table, keys, strict=True):
        marks += row.astype(np.uint64) * key
    return dense_ranks(marks)


@dataclass(frozen=True)
class _ByCluster(Randomization):
    """A randomization that assigns whole clusters. Without clusters, each unit is one."""

    cluster: Ints

    def cluster_labels(self) -> Ints:
        return self.cluster

    def _known_clusters(self, arms: Floats) -> Floats:
        """Each cluster's arm, from any member that has one."""
        known = np.full(self.cluster.max() + 1, np.nan)
        np.fmax.at(known, self.cluster, arms)
        return known

    def _spread(self, known: Floats, arms: Floats) -> Bools | None:
        """Each unit's arm, filled in from its cluster's, or None if some cluster's is unknown."""
        filled = np.where(np.isnan(arms), known[self.cluster], arms)
        return None if np.isnan(filled).any() else filled == 1

    def completed(self, arms: Floats, strictly: bool) -> Bools | None:
        return self._spread(self._known_clusters(arms), arms)

    def _expand(self, clusters: Floats, marginal: Floats, same_arm: bool) -> Floats:
        """From a matrix over clusters to one over units, with `marginal` on its diagonal."""
        np.fill_diagonal(clusters, marginal if same_arm else 0.0)
        if np.array_equal(self.cluster, np.arange(len(clusters))):
            return clusters
        return np.asarray(clusters[self.cluster][:, self.cluster])

    def _per_cluster(self, treated: Bools) -> Bools:
        some: Bools = np.bincount(self.cluster, treated) > 0
        return some

    def _split_cluster(self, treated: Bools, ids: Sequence[str]) -> str | None:
        odd = np.flatnonzero(self._per_cluster(treated)[self.cluster] != treated)
        return (
            f"unit {ids[odd[0]]} is untreated in a cluster with treated units" if len(odd) else None
        )


@dataclass(frozen=True)
class Bernoulli(_ByCluster):
    """Each cluster is treated independently with its own probability."""

    probability: Floats

    def sample(self, rng: np.random.Generator, count: int) -> Bools:
        """One coin flip for each cluster, in each of `count` assignments."""
        return (rng.random((count, len(self.probability))) < self.probability)[:, self.cluster]

    def support(self, most: int) -> Support | None:
        """All patterns of coin flips with their probabilities, if there are at most `most`."""
        size = len(self.probability)
        if size > math.log2(most):
            return None
        table = (np.arange(2**size)[:, None] >> np.arange(size) & 1) == 1
        weights = np.where(table, self.probability, 1 - self.probability).prod(axis=1)
        return table[weights > 0][:, self.cluster], weights[weights > 0]

    def marginal(self, arm: int) -> Floats:
        """Each unit's probability of being treated (arm 1) or not (arm 0)."""
        return (self.probability if arm else 1 - self.probability)[self.cluster]

    def joint(self, first: int, second: int) -> Floats:
        """Products of the marginal probabilities, except within a cluster."""
        probabilities = (1 - self.probability, self.probability)
        return self._expand(
            np.outer(probabilities[first], probabilities[second]),
            probabilities[first],
            first == second,
        )

    def why_impossible(self, treated: Bools, ids: Sequence[str]) -> str | None:
        """Names a unit that had no chance of its arm, or that differs from its cluster."""
        barred = np.flatnonzero(self.probability[self.cluster] == ~treated)
        if len(barred):
            return f"unit {ids[barred[0]]} had probability 0 of the treatment it got"
        return self._split_cluster(treated, ids)


@dataclass(frozen=True)
class Complete(_ByCluster):
    """Complete randomization: a set number of clusters is treated in each block.

    A fractional number is rounded up or down at random, which keeps the probabilities exact.
    """

    block: Ints
    """Each cluster's block."""
    treated: Floats
    """The number of clusters that each block treats."""
    block_names: list[str]

    @cached_property
    def sizes(self) -> Ints:
        """The number of clusters in each block."""
        return np.bincount(self.block)

    @cached_property
    def expected(self) -> Floats:
        """The expected number of clusters in each arm: blocks × arms."""
        return np.column_stack([self.sizes - self.treated, self.treated])

    def sample(self, rng: np.random.Generator, count: int) -> Bools:
        """Shuffles each block's clusters and treats the first ones, `count` times."""
        order = np.argsort(self.block + rng.random((count, len(self.block))), axis=1)
        blocks = np.sort(self.block)
        places = np.arange(len(blocks)) - np.searchsorted(blocks, blocks)
        counts = np.floor(self.treated + rng.random((count, len(self.treated))))
        table = np.empty(order.shape, dtype=bool)
        np.put_along_axis(table, order, places < counts[:, blocks], axis=1)
        return table[:, self.cluster]

    def marginal(self, arm: int) -> Floats:
        """The arm's share of each unit's block."""
        return np.asarray((self.expected[:, arm] / self.sizes)[self.block[self.cluster]])

    def _options(self, block: int) -> list[tuple[int, float]]:
        """The one or two numbers of clusters that the block may treat, with their probabilities."""
        fewer, rest = divmod(float(self.treated[block]), 1)
        return [(int(fewer), 1 - rest), (int(fewer) + 1, rest)][: 2 if rest else 1]

    def support(self, most: int) -> Support | None:
        """Every choice of clusters in every block, if there are at most `most` combinations."""
        total = 1
        for block, size in enumerate(self.sizes.tolist()):
            total *= sum(math.comb(size, count) for count, _ in self._options(block))
            if total > most:
                return None
        table = np.zeros((1, len(self.block)), dtype=bool)
        weights = np.ones(1)
        for block, size in enumerate(self.sizes.tolist()):
            members = np.flatnonzero(self.block == block)
            choices = [
                (list(chosen), probability / math.comb(size, count))
                for count, probability in self._options(block)
                for chosen in itertools.combinations(members, count)
            ]
            of_block = np.zeros((len(choices), len(self.block)), dtype=bool)
            for row, (chosen, _) in enumerate(choices):
                of_block[row, chosen] = True
            table = (table[:, None] | of_block).reshape(-1, len(self.block))
            weights = np.outer(weights, [probability for _, probability in choices]).ravel()
        return table[:, self.cluster], weights

    def joint(self, first: int, second: int) -> Floats:
        """Sampling without replacement within a block, and independence between blocks."""
        share = (self.treated / self.sizes)[self.block]
        shares = (1 - share, share)
        within = np.zeros(len(self.sizes))
        for block, size in enumerate(self.sizes.tolist()):
            for count, probability in self._options(block):
                arms = (size - count, count)
                ways = arms[first] * (arms[second] - (first == second))
                within[block] += probability * ways / max(size * (size - 1), 1)
        together = self.block[:, None] == self.block
        pairs = np.where(together, within[self.block], np.outer(shares[first], shares[second]))
        return self._expand(pairs, shares[first], first == second)

    def completed(self, arms: Floats, strictly: bool) -> Bools | None:
        """Fills in unknown arms from the unit's cluster, or from its block's count."""
        known = self._known_clusters(arms)
        members = np.bincount(self.cluster)
        for block in np.unique(self.block[np.isnan(known)]):
            inside = self.block == block
            unknown = np.flatnonzero(inside & np.isnan(known))
            left = self.treated[block] - np.nansum(known[inside])
            alike = not strictly and left % 1 == 0 and np.ptp(members[unknown]) == 0
            if alike or left <= 0 or left >= len(unknown):
                known[unknown] = np.arange(len(unknown)) < left
        return self._spread(known, arms)

    def why_impossible(self, treated: Bools, ids: Sequence[str]) -> str | None:
        """Names a split cluster, or a block with the wrong number treated."""
        if split := self._split_cluster(treated, ids):
            return split
        counts = np.bincount(self.block, self._per_cluster(treated))
        for block in np.flatnonzero(np.abs(counts - self.treated) >= 1).tolist():
            noun = "units" if len(self.block) == len(self.cluster) else "clusters"
            place = f" in block {self.block_names[block]}" if len(counts) > 1 else ""
            wanted = " or ".join(str(count) for count, _ in self._options(block))
            return f"{counts[block]:.0f} {noun} are treated{place}, but it treats {wanted}"
        return None


@dataclass(frozen=True)
class Draws(Randomization):
    """A table of assignments, draws × units, of which one is picked with probability `weights`."""

    table: Arms
    weights: Floats

    @property
    def resolution(self) -> float:
        """The largest probability of a single draw."""
        return float(self.weights.max())

    @property
    def assignments(self) -> float:
        """The effective number of different rows."""
        return effective_draws(self.table, self.weights)

    def sample(self, rng: np.random.Generator, count: int) -> Bools:
        """Rows of the table, picked with replacement."""
        return self.table[rng.choice(len(self.table), count, p=self.weights)]

    def support(self, most: int) -> Support:
        """The rows of positive probability, however many they are."""
        possible = slice(None) if self.weights.all() else self.weights > 0
        return self.table[possible], self.weights[possible]

    def marginal(self, arm: int) -> Floats:
        """The weighted share of the rows in which each unit has this arm."""
        total = np.zeros(self.table.shape[1])
        for start in range(0, len(self.table), 100):
            total += self.weights[start : start + 100] @ (self.table[start : start + 100] == arm)
        return total

    def cluster_labels(self) -> Ints:
        """Units whose columns are equal form a cluster."""
        return identical_columns(self.support(0)[0])

    def completed(self, arms: Floats, strictly: bool) -> Bools | None:
        """The row that agrees with the known arms, if only one does."""
        known = ~np.isnan(arms)
        fitting = self.table[(self.weights > 0) & (self.table[:, known] == arms[known]).all(axis=1)]
        return fitting[0] if len(fitting) and (fitting == fitting[0]).all() else None

    def why_impossible(self, treated: Bools, ids: Sequence[str]) -> str | None:
        """Says how far the assignment is from the nearest row, unless it is one."""
        differences = (self.table[self.weights > 0] != treated).sum(axis=1)
        if differences.min() == 0:
            return None
        return (
            f"it is none of the {len(differences):,} draws; the nearest differs in "
            f"{differences.min()} of {len(treated)} units"
        )


@dataclass(frozen=True)
class Sampler(Randomization):
    """A user's function that draws one assignment."""

    draw: Callable[[np.random.Generator], object]
    units: int

    def sample(self, rng: np.random.Generator, count: int) -> Bools:
        """Calls the function `count` times, and checks what it returns."""
        table = np.array([self.draw(rng) for _ in range(count)])
        if table.shape != (count, self.units) or not np.isin(table, (0, 1)).all():
            raise InputError(f"The sampler must return {self.units} values, each 0 or 1.")
        return table.astype(bool)
