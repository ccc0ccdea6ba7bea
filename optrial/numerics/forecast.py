"""Power analysis for a randomized design, and cautions about its confidence interval.

The outcome is assumed to have a standard deviation of 1 and a constant effect. A share of its
variance is linear in the covariates, in an unknown direction, or else differs by block. The rest is
noise, of which clusters share a part.

The minimum detectable effect is the standard error times the sum of two t quantiles (Bloom 1995,
Minimum detectable effects, Evaluation Review 19). Large traces are estimated with random signs
(Hutchinson 1989, A stochastic estimator of the trace of the influence matrix for Laplacian
smoothing splines, Communications in Statistics 18).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special

from optrial.numerics.balance import linear_features
from optrial.numerics.linalg import Bools, Floats, Ints

_EXACT_CELLS = 4_000_000
_PROBES = 16


@dataclass(frozen=True)
class PowerForecast:
    """A design and its estimator, as far as a power analysis needs them."""

    variance_at: Callable[[Floats], float]
    """The estimator's variance, summed over these columns of outcomes."""
    covariates: Floats
    clusters: Ints
    blocks: Ints | None
    shares: Floats
    """The share of the units in each of the two arms."""
    df: float
    """The degrees of freedom of the confidence interval."""

    def _shared_by(self, group: Ints) -> float:
        """Return the estimator's variance if each group shares one independent outcome.

        With many groups it is estimated from random signs.
        """
        group = (np.cumsum(np.bincount(group) > 0) - 1)[group]
        count = group.max() + 1
        if count * len(group) <= _EXACT_CELLS or count <= _PROBES:
            return self.variance_at(np.eye(count)[group])
        probes = int(np.clip(1e5 // count, 1, _PROBES))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, probes))
        return self.variance_at(signs[group]) / probes

    def rows(
        self, explained: Sequence[float], intraclass: float, level: float, power: float
    ) -> list[dict[str, float | None]]:
        """Return the standard error and minimum detectable effect for each share `explained`.

        `equivalent_units` is the sample size at which a difference in means under complete
        randomization has the same variance.
        """
        units = len(self.clusters)
        basis = linear_features(self.covariates)
        noise = self._shared_by(np.arange(units))
        clustered = np.bincount(self.clusters).max() > 1
        if clustered:
            noise += intraclass * (self._shared_by(self.clusters) - noise)
        if basis.size:
            signal = self.variance_at(basis) * units / basis.shape[1]
        elif self.blocks is not None and np.ptp(self.blocks):
            signal = self._shared_by(self.blocks)
        else:
            signal = noise
            explained = [0.0]
        multiple = float(scipy.special.stdtrit(max(self.df, 1), [(1 + level) / 2, power]).sum())
        variances = [max(part * signal + (1 - part) * noise, 1e-12 / units) for part in explained]
        return [
            {
                "explained": part,
                "intraclass": intraclass if clustered else None,
                "power": power,
                "std_error": variance**0.5,
                "detectable_effect": multiple * variance**0.5,
                "equivalent_units": float(np.sum(1 / self.shares)) / variance,
            }
            for part, variance in zip(explained, variances, strict=True)
        ]


def effective_draws(table: Ints | Bools, weights: Floats) -> float:
    """Return the effective number of distinct assignments, 1 / Σ p², over their probabilities."""
    _, kinds = np.unique([hash(row.tobytes()) for row in table], return_inverse=True)
    return float(1 / np.sum(np.sort(np.bincount(kinds, weights / weights.sum())) ** 2))


def has_extreme_weights(chances: Floats) -> bool:
    """Whether unequal probabilities more than quadruple the variance of an arm's mean."""
    return bool((chances.mean(axis=1) * (1 / chances).mean(axis=1)).max() > 4)


def cautions(draws: float, chances: Floats, clusters: Ints, level: float) -> list[str]:
    """List the reasons why a design cannot support a trustworthy confidence interval.

    `draws` is the effective number of assignments, and `chances` has the probabilities, exposures ×
    units.
    """
    found = []
    if draws < 2 / (1 - level) - 1e-6:
        found.append(
            f"the randomization has in effect only {draws:.0f} different assignments, and a"
            f" {level * 100:g}% interval needs {2 / (1 - level):.0f}"
        )
    seen = [np.bincount(clusters, row / np.bincount(clusters)[clusters]).sum() for row in chances]
    if min(seen) < 2 - 1e-6:
        noun = "units" if np.bincount(clusters).max() == 1 else "clusters"
        found.append(f"an arm has fewer than two {noun} on average")
    sizes = np.bincount(clusters)[np.bincount(clusters) > 0] * 1.0
    if (even := sizes.sum() ** 2 / (sizes @ sizes) / len(sizes)) < 0.5 and even * min(seen) < 5:
        found.append("a few large clusters hold most of the units")
    if has_extreme_weights(chances):
        found.append(
            f"a few units have extreme weights (one has a probability of {chances.min():.2g}), so"
            " most experiments will not show how much they could move the estimate"
        )
    return found
