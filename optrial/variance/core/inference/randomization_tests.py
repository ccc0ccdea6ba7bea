"""Fisher's randomization test of the sharp null hypothesis that treatment affects no unit.

Its statistic is the weighted difference between the arms. With covariates it is taken on the
residuals of a fit that ignores the arms, which leaves the test exact. See Fisher (1935), The Design
of Experiments, and Rosenbaum (2002), "Covariance adjustment in randomized experiments and
observational studies", Statistical Science 17, 286–327.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.exposure.mapping import NeighbourExposure
from optrial.numerics.linalg import Arms, Bools, Floats, Ints
from optrial.variance.core.estimands.linear_estimator import (
    LinearEstimator,
    residuals_on,
)
from optrial.variance.core.groups import renumbered, shared_value, summing
from optrial.variance.core.randomization import Bernoulli, Complete, Draws
from optrial.variance.estimators import rule_of

_EXACT = 200_000
_CELLS = 5_000_000
_FEWEST = 999
_MOST = 9999


class RandomizationTest(NamedTuple):
    """A two-sided p-value, which is NaN where the test does not apply."""

    p_value: float = np.nan
    method: str | None = None
    """`exact`, `sampled`, or `normal` for the large-sample limit."""


class _Statistic(NamedTuple):
    """The absolute difference between the arms' weighted totals, or with `ratio` their means."""

    columns: Floats
    """clusters × 4: its outcome and its weight if it is treated, and then if it is not."""
    ratio: bool

    def __call__(self, sums: Floats) -> Floats:
        """The statistic, from the columns' sums over the treated clusters."""
        first = sums[..., :2]
        second = self.columns[:, 2:].sum(axis=0) - sums[..., 2:]
        if not self.ratio:
            return np.asarray(np.abs(first[..., 0] - second[..., 0]))
        least = 1e-9 * self.columns[:, 1::2].max()
        means = [
            np.where(s[..., 1] > least, s[..., 0] / s[..., 1].clip(least), np.nan)
            for s in (first, second)
        ]
        return np.asarray(np.abs(means[0] - means[1]))

    def share(self, observed: Floats, sums: Floats, weights: Floats) -> float:
        """The share of assignments that are at least as extreme, among those with a statistic."""
        values = self(sums)
        slack = 1e-9 * np.abs(self.columns[:, ::2]).max()
        return min(
            float(weights @ (values >= self(observed) - slack) / (weights @ np.isfinite(values))),
            1.0,
        )


def randomization_test(
    estimator: LinearEstimator,
    arms: Arms,
    scores: Callable[[Ints], Floats],
    rng: np.random.Generator,
) -> RandomizationTest:
    """Tests for no effect on any of the estimator's units, by enumeration if that is feasible.

    `scores` gives the outcomes of the units that are compared, or scores such as the log-rank's.
    """
    experiment = estimator.experiment
    design = experiment.randomization
    exposure = experiment.exposure
    if not experiment.compares_arms or rule_of(experiment.estimator) is None:
        return RandomizationTest()
    if not isinstance(exposure, NeighbourExposure):
        return RandomizationTest()
    assert exposure.required_arms
    exposed = exposure(arms[None])[0, estimator.units] >= 0
    units = estimator.units[exposed]
    values = scores(units)
    columns = estimator.design[exposed]
    if experiment.blocks is not None and len(estimator.units) < len(arms):
        # A block's share of these units may not be the design's, so its level would not cancel.
        values, columns = _within(experiment.blocks[units], values, columns)
    if estimator.fits != "nothing":
        values = residuals_on(columns, values)
    weights = (
        estimator.influence[units]
        / estimator.probabilities[:, units][:: 1 if exposure.required_arms[0] else -1]
    )
    cluster = renumbered(experiment.clusters[units])
    each = np.column_stack([weights[0] * values, weights[0], weights[1] * values, weights[1]])
    statistic = _Statistic(
        summing(cluster) @ each, estimator.fits != "nothing" and estimator.model is None
    )
    leaders = shared_value(cluster, units)
    treated = arms[leaders] > 0
    if isinstance(design, Complete):
        block = renumbered(design.block[design.cluster[leaders]])
        return _within_blocks(statistic, treated, block, rng)
    if isinstance(design, Bernoulli):
        return _under_bernoulli(
            statistic, treated, design.probability[design.cluster[leaders]], rng
        )
    if len(experiment.arms or ()) > 2:  # hardly any other draw has the same units in these arms
        return RandomizationTest()
    observed = treated @ statistic.columns
    if support := design.support(_EXACT if isinstance(design, Draws) else _CELLS // len(arms)):
        strips = np.array_split(support[0], 1 + support[0].size // _CELLS)
        sums = np.vstack([strip[:, leaders] @ statistic.columns for strip in strips])
        return RandomizationTest(statistic.share(observed, sums, support[1]), "exact")
    return _sampled(statistic, treated, lambda count: design.sample(rng, count)[:, leaders])


def _within(blocks: Ints, values: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """The values and the columns less their blocks' means, if there are several blocks."""
    block = renumbered(blocks)
    if not block.any():
        return values, columns
    both = np.column_stack([values, columns])
    both -= (summing(block) @ both / np.bincount(block)[:, None])[block]
    return both[:, 0], both[:, 1:]


def _sampled(
    statistic: _Statistic, treated: Bools, sample: Callable[[int], Bools]
) -> RandomizationTest:
    """The Monte Carlo test. The observed assignment counts as a draw, which keeps it valid."""
    step = max(_CELLS // len(treated), 1)
    total = int(np.clip(step, _FEWEST, _MOST))
    sizes = np.diff([*range(0, total, step), total])
    sums = np.vstack(
        [treated @ statistic.columns, *(sample(int(k)) @ statistic.columns for k in sizes)]
    )
    return RandomizationTest(statistic.share(sums[0], sums, np.ones(len(sums))), "sampled")


def _normal(
    statistic: _Statistic, treated: Bools, probabilities: Floats, block: Ints | None
) -> RandomizationTest | None:
    """The normal approximation, if there are many clusters and none dominates the statistic."""
    if len(treated) * _FEWEST <= _CELLS:
        return None
    columns = statistic.columns
    sizes = (
        (probabilities @ columns[:, 1], (1 - probabilities) @ columns[:, 3])
        if statistic.ratio
        else (1, 1)
    )
    steps = columns[:, 0] / sizes[0] + columns[:, 2] / sizes[1]
    start = -columns[:, 2].sum() / sizes[1]
    spreads = probabilities * (1 - probabilities)
    apart = steps
    if block is not None:
        counts = np.bincount(block)[block]
        apart = steps - np.bincount(block, steps)[block] / counts
        spreads = spreads * counts / np.maximum(counts - 1, 1)
    if not (variance := spreads @ apart**2) > 200 * np.max(apart**2 * (spreads > 0)):
        return None
    mean = start + probabilities @ steps
    reach = abs(start + treated @ steps)
    tails = scipy.special.ndtr((np.array([mean, -mean]) - reach) / np.sqrt(variance))
    return RandomizationTest(float(tails.sum()), "normal")


def _under_bernoulli(
    statistic: _Statistic, treated: Bools, probabilities: Floats, rng: np.random.Generator
) -> RandomizationTest:
    """The test when each cluster is treated independently."""
    coins = Bernoulli(np.arange(len(probabilities)), probabilities)
    if support := coins.support(_EXACT):
        observed = treated @ statistic.columns
        sums = support[0] @ statistic.columns
        return RandomizationTest(statistic.share(observed, sums, support[1]), "exact")
    large = _normal(statistic, treated, probabilities, None)
    return large or _sampled(statistic, treated, lambda count: coins.sample(rng, count))


def _within_blocks(
    statistic: _Statistic, treated: Bools, block: Ints, rng: np.random.Generator
) -> RandomizationTest:
    """The test conditional on each block's number of treated clusters."""
    sizes = np.bincount(block)
    counts = np.bincount(block, treated)
    ways = scipy.special.gammaln([sizes + 1, counts + 1, sizes - counts + 1]).sum(axis=1) @ [
        1,
        -1,
        -1,
    ]
    if ways > math.log(_EXACT + 0.5):
        design = Complete(
            cluster=np.arange(len(block)), block=block, treated=counts.astype(float), block_names=[]
        )
        large = _normal(statistic, treated, (counts / sizes)[block], block)
        return large or _sampled(statistic, treated, lambda count: design.sample(rng, count))
    mixed = (counts > 0) & (counts < sizes)
    sums = ((treated & ~mixed[block]) @ statistic.columns)[None]
    for number in np.flatnonzero(mixed):
        in_block = statistic.columns[block == number]
        count = int(counts[number])
        fewer = min(count, len(in_block) - count)
        picked = in_block[np.array(list(itertools.combinations(range(len(in_block)), fewer)))].sum(
            axis=1
        )
        sums = (
            sums[:, None] + (picked if fewer == count else in_block.sum(axis=0) - picked)
        ).reshape(-1, 4)
    return RandomizationTest(
        statistic.share(treated @ statistic.columns, sums, np.ones(len(sums))), "exact"
    )
