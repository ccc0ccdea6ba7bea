"""Exact joint probabilities of exposures on a network, for listed pairs of units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from optrial import limits
from optrial.errors import NoSolutionError
from optrial.exposure.mapping import NeighbourExposure
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.randomization import Bernoulli, Complete

_MOST_STEPS = 6e9
"""The most steps of the kernel for set counts, which take some seconds."""
_BATCH = 20_000


@dataclass(frozen=True)
class Neighbourhoods:
    """Which coins decide each unit's exposure, where a coin is one cluster's treatment."""

    design: Bernoulli | Complete
    exposure: NeighbourExposure

    @cached_property
    def _order(self) -> Ints:
        """The clusters in the order of their coins, which is by block."""
        design = self.design
        if isinstance(design, Bernoulli):
            return np.arange(len(design.probability))
        return np.argsort(design.block, kind="stable")

    @cached_property
    def reach(self) -> Any:
        """How far each coin moves each unit's state 2t + z: units × coins."""
        units = len(self.design.cluster)
        coin = np.argsort(self._order)[self.design.cluster]
        members = scipy.sparse.csr_array((np.ones(units), (np.arange(units), coin)))
        reach = (2 * self.exposure.network @ members + members).tocsr()
        reach.sort_indices()
        return reach

    def dependent(self, block_size: float = np.inf) -> Ints:
        """The pairs i ≤ j of units that share a coin, or a block of at most this size."""
        touched = self.reach
        design = self.design
        if isinstance(design, Complete):
            block = design.block[self._order]
            coins = np.arange(len(design.block))
            tie = np.where(design.sizes[block] <= block_size, len(coins) + block, coins)
            touched = touched @ scipy.sparse.csr_array((np.ones(len(coins)), (coins, tie)))
        limits.require_within(
            np.sum(np.diff(touched.tocsc().indptr) ** 2.0) / 2 if len(design.cluster) > 6000 else 0,
            limits.NETWORK_PAIRS,
            "pairs of units that share a neighbour, a cluster or a small block",
            "Leave the largest hubs out with `where`, or aggregate units to their clusters.",
        )
        overlap = scipy.sparse.triu(touched @ touched.T).tocoo()
        return np.column_stack([overlap.row, overlap.col]).astype(np.int64)

    @cached_property
    def _caps(self) -> Ints:
        """The number of treated neighbours past which a unit's exposure does not change."""
        labels = self.exposure.labels.reshape(-1, 2)
        starts = self.exposure.starts // 2
        count = np.arange(len(labels)) - np.repeat(starts[:-1], np.diff(starts))
        changes = (labels != np.roll(labels, 1, axis=0)).any(axis=1)
        return np.maximum.reduceat(count * changes, starts[:-1]).astype(np.int64)

    def _steps(self, pairs: Ints | None, power: int) -> float:
        """The work of the kernel for blocks on these pairs, or on all.

        `power` is 2 for set counts, where the kernel also counts the coins that come up, and else
        1.
        """
        states = 2.0 * self._caps + 2
        coins = np.diff(self.reach.indptr).astype(float)
        if states.max() ** 2 * coins.max() > 2e7:
            return np.inf
        if pairs is None:
            return float(states.sum() * (states @ coins**2) + (states @ coins) ** 2)
        return float(states[pairs].prod(axis=1) @ coins[pairs].sum(axis=1) ** power)

    def affordable(self, pairs: Ints | None = None) -> bool:
        """Whether exact probabilities for these pairs, or for all, take only seconds."""
        return isinstance(self.design, Bernoulli) or self._steps(pairs, 2) <= _MOST_STEPS

    def joint(self, pairs: Ints, monitor: Monitor) -> Floats:
        """The probability of each pair of exposures for these pairs of units: pairs × 2 × 2."""
        with monitor.paused():
            from optrial.numerics.jit import compiling, threads

            kernel = self._kernel(pairs)

        def batch(start: int) -> Floats:
            if monitor.stop.is_set():
                raise NoSolutionError("Interrupted before the covariance was complete.")
            return kernel(np.array(pairs[start : start + _BATCH], np.int64, order="C"))

        with compiling(monitor):
            batch(len(pairs))
        return np.concatenate(list(threads().map(batch, range(0, len(pairs), _BATCH))))

    def _kernel(self, pairs: Ints) -> Callable[[Ints], Floats]:
        from optrial.variance.core.covariance.kernel_blocks import block_probabilities
        from optrial.variance.core.covariance.kernel_overlap import pair_probabilities

        design = self.design
        reach = self.reach
        exposure = self.exposure
        ends, coins, steps, starts, labels = (
            np.array(array, dtype=np.int64)
            for array in (reach.indptr, reach.indices, reach.data, exposure.starts, exposure.labels)
        )
        if isinstance(design, Complete):
            block = design.block[self._order]
            sizes = design.sizes
            treated = design.treated * 1.0
        else:  # a coin is a block of one, which is quicker for hubs if the exposures have low caps
            treated = np.array(design.probability)
            degrees = np.diff(ends).astype(float)
            if np.sum(degrees[pairs] ** 2) < self._steps(pairs, 1):
                return lambda some: pair_probabilities(
                    some, ends, coins, steps, treated, starts, labels
                )
            block = np.arange(len(treated))
            sizes = np.ones(len(treated), dtype=np.int64)
        blocks = np.array(block, np.int64), np.array(sizes, np.int64), treated
        return lambda some: block_probabilities(
            some, ends, coins, steps, *blocks, starts, labels, self._caps
        )
