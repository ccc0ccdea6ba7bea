"""Blocks and whole plots: runs that share a random or a fixed effect.

See Goos (2002), The Optimal Design of Blocked and Split-Plot Experiments.
"""

from dataclasses import dataclass

import numpy as np

from optrial.numerics.linalg import Floats, Ints


@dataclass(frozen=True)
class Blocks:
    """M = X'V⁻¹X with V = I + ratio·ZZ'. A ratio of 0 is no blocks, and infinity fixed ones."""

    of: Ints
    """Each run's block, from 0. The fixed runs come first."""
    ratio: float

    @classmethod
    def none(cls, runs: int) -> "Blocks":
        """Independent runs, as one block without an effect."""
        return cls(np.zeros(runs, dtype=np.int64), 0.0)

    @property
    def sizes(self) -> Ints:
        """The number of runs in each block."""
        return np.bincount(self.of)

    @property
    def absorbed(self) -> Floats:
        """θ = nη / (1 + nη): the share of the information in its mean that a block takes away."""
        return np.asarray(1 - 1 / (1 + self.sizes * self.ratio))

    def means(self, rows: Floats) -> Floats:
        """The mean of each block's rows."""
        sums = np.zeros((len(self.sizes), rows.shape[1]))
        np.add.at(sums, self.of, rows)
        return np.asarray(sums / self.sizes[:, None])

    def decorrelated(self, rows: Floats) -> Floats:
        """V^(−1/2) rows, whose Gram matrix is M."""
        if not self.ratio:
            return rows
        shares = 1 - 1 / np.sqrt(1 + self.sizes * self.ratio)
        return np.asarray(rows - (shares[:, None] * self.means(rows))[self.of])
