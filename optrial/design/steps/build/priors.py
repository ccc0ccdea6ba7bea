"""Priors on the parameters, and the quadrature that averages a Bayesian criterion over them.

Up to three uncertain parameters get a product of Gaussian rules, whose nodes are the eigenvalues of
a Jacobi matrix (Golub and Welsch 1969, Mathematics of Computation 23). More get scrambled Sobol
points. For the criteria see Chaloner and Verdinelli (1995), Statistical Science 10.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from optrial.numerics.linalg import Floats

_GAUSS = {1: 32, 2: 14, 3: 7}
"""Nodes on each axis. More parameters than this get Sobol points."""
_FEWEST_SOBOL = 256
_MOST_SOBOL = 2048
"""A search overfits its nodes: on 512, a steep logistic design seems 1% better than it is."""


@dataclass(frozen=True)
class Priors:
    """Independent priors, one for each of the spec's `parameters`, in their order.

    Each is normal and truncated to [low, high], or uniform there if its sd is 0. A mere guess has
    low = high.
    """

    low: Floats
    high: Floats
    mean: Floats
    sd: Floats

    @classmethod
    def of(cls, parameters: dict[str, Any] | list[Any] | None) -> "Priors":
        """The priors that the spec's `parameters` state."""
        rows = []
        for given in parameters.values() if isinstance(parameters, dict) else parameters or ():
            if isinstance(given, int | float):
                rows.append([given, given, given, 0.0])
                continue
            mean = given.mean or 0.0
            sd = given.sd or 0.0
            low = mean - 3 * sd if given.min is None else given.min
            rows.append([low, mean + 3 * sd if given.max is None else given.max, mean, sd])
        return cls(*np.array(rows, dtype=float).reshape(-1, 4).T.copy())

    @property
    def uncertain(self) -> list[int]:
        """The positions of the parameters that have a prior, and not a single guess."""
        return list(np.flatnonzero(self.high > self.low).tolist())

    @property
    def centre(self) -> Floats:
        """The middle of each uniform prior, and the mode of each normal one."""
        return np.where(
            self.sd > 0, np.clip(self.mean, self.low, self.high), (self.low + self.high) / 2
        )

    def quadrature(self, room: float) -> tuple[Floats, Floats]:
        """The nodes, one a row, and weights that sum to 1. Sobol points number about `room`."""
        if (count := _GAUSS.get(len(self.uncertain))) is None:
            most = 2 ** int(np.log2(np.clip(room, _FEWEST_SOBOL, _MOST_SOBOL)))
            return self.sobol(most if self.uncertain else 1, seed=0)
        nodes = self.centre[None]
        weights = np.ones(1)
        for k in self.uncertain:
            settings, masses = self._rule(k, count)
            nodes = np.repeat(nodes, count, axis=0)
            weights = np.outer(weights, masses).ravel()
            nodes[:, k] = np.tile(settings, len(nodes) // count)
        return nodes, weights

    def _quantiles(self, k: int, shares: Floats) -> Floats:
        if not self.sd[k]:
            return np.asarray(self.low[k] + shares * (self.high[k] - self.low[k]))
        from scipy.stats import truncnorm

        ends = (np.array([self.low[k], self.high[k]]) - self.mean[k]) / self.sd[k]
        return np.asarray(truncnorm.ppf(shares, *ends, self.mean[k], self.sd[k]))

    def _rule(self, k: int, count: int) -> tuple[Floats, Floats]:
        """The nodes and weights of the Gaussian rule for the k-th parameter's prior."""
        low, high = self._quantiles(k, np.array([1e-12, 1 - 1e-12]))
        fine, masses = scipy.special.roots_legendre(200)
        if self.sd[k]:
            exponents = ((low + (fine + 1) * (high - low) / 2 - self.mean[k]) / self.sd[k]) ** 2 / 2
            masses = masses * np.exp(exponents.min() - exponents)
        powers = np.polynomial.legendre.legvander(fine, count - 1) * np.sqrt(masses)[:, None]
        basis = np.linalg.qr(powers)[0]
        places, vectors = np.linalg.eigh((basis.T * fine) @ basis)
        return low + (places + 1) * (high - low) / 2, vectors[0] ** 2

    def sobol(self, count: int, seed: int) -> tuple[Floats, Floats]:
        """Scrambled Sobol points from the prior, with equal weights. `count` is a power of 2."""
        nodes = np.tile(self.centre, (count, 1))
        if self.uncertain:
            from scipy.stats import qmc

            shares = qmc.Sobol(len(self.uncertain), rng=seed).random(count)
            for k, column in zip(self.uncertain, shares.T, strict=True):
                nodes[:, k] = self._quantiles(k, column)
        return nodes, np.full(count, 1 / count)
