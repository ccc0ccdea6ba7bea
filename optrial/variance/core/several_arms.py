"""Complete randomization with more than two arms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.variance.core.groups import shared_value
from optrial.variance.core.randomization import Complete


@dataclass(frozen=True)
class SeveralArms(Complete):
    """Each block assigns set numbers of its clusters to the arms.

    Arm 0 is the control, and `treated` counts all the others together.
    """

    counts: Ints
    """blocks × arms."""

    @cached_property
    def expected(self) -> Floats:
        """The number of clusters in each arm: blocks × arms."""
        return self.counts.astype(float)

    @property
    def assignments(self) -> float:
        """The product of the blocks' multinomial coefficients, up to a cap."""
        ways = (
            scipy.special.gammaln(self.sizes + 1).sum()
            - scipy.special.gammaln(self.counts + 1).sum()
        )
        return float(np.exp(min(ways, 50)))

    def sample(self, rng: np.random.Generator, count: int) -> Arms:
        """Shuffles the arms among each block's clusters, `count` times."""
        order = np.argsort(self.block + rng.random((count, len(self.block))), axis=1)
        arms = np.tile(np.arange(self.counts.shape[1], dtype=np.int8), len(self.counts))
        table = np.empty(order.shape, dtype=np.int8)
        np.put_along_axis(table, order, np.repeat(arms, self.counts.ravel())[None], axis=1)
        return table[:, self.cluster]

    def support(self, most: int) -> None:
        """Assignments to several arms are never enumerated."""
        return None

    def completed(self, arms: Floats, strictly: bool) -> None:
        """Unknown arms are never filled in, since the counts come from the observed arms."""
        return None

    def why_impossible(self, treated: Arms, ids: Sequence[str]) -> str | None:
        """Names a split cluster, or a block whose arms have the wrong sizes."""
        cluster_arm = shared_value(self.cluster, treated)
        if len(odd := np.flatnonzero(cluster_arm[self.cluster] != treated)):
            return f"unit {ids[odd[0]]} is in another arm than the rest of its cluster"
        found = np.bincount(
            self.block * self.counts.shape[1] + cluster_arm, minlength=self.counts.size
        )
        for block in np.flatnonzero(found != self.counts.ravel())[:1] // self.counts.shape[1]:
            place = f" in block {self.block_names[block]}" if len(self.counts) > 1 else ""
            return f"the arms' sizes{place} are not {self.counts[block].tolist()}"
        return None
