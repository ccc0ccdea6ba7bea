"""Neyman's, HC2 and CR2 variance estimates, for a declared design without interference.

Each cluster contributes t = Σ wᵢeᵢ, for the estimator's weights w and residuals e. Its score is t
less the mean of its arm in its block. A block in which an arm may have a single cluster has one
score, the sum of its t. Each score is scaled up for its leverage, and the variance is their sum of
squares. As special cases this gives the paired t test's variance, and:

- Neyman's (1923), translated in Statistical Science 5 (1990), 465–472;
- HC2, of MacKinnon and White (1985), Journal of Econometrics 29, 305–325;
- without covariates CR2, of Bell and McCaffrey (2002), Survey Methodology 28, 169–181.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.variance.core.estimands.linear_estimator import LinearEstimator, LinearFit, Weighting
from optrial.variance.core.groups import renumbered, shared_value, summing
from optrial.variance.core.quadratic_forms import CellCentred, LowRankUpdate
from optrial.variance.core.randomization import Bernoulli, Complete
from optrial.variance.core.standard_errors.method import UNKNOWN, VarianceEstimate


class _Cells(NamedTuple):
    """For each cluster, its score's number and the cell (block and arm) in which it is centred."""

    score: Ints
    cell: Ints
    centring: Floats
    """The share of its cell's mean that is subtracted."""
    inflation: Floats
    """The factor m/(m − 1) that makes up for centring in a cell of m clusters."""
    pooled: Bools
    """Whether its whole block has a single score."""


class _Scores(NamedTuple):
    """Some clusters' variance estimate y'Qy, with tr Q and tr Q² for its degrees of freedom."""

    variance: Callable[[Floats], float]
    trace: float
    squares: float
    wanted: float
    """The trace if no score had been fitted exactly."""


@dataclass(frozen=True)
class SandwichVariance:
    """The sum of the clusters' squared scores, each corrected for its leverage."""

    estimator: LinearEstimator

    def __call__(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> VarianceEstimate:
        if "sandwich" not in weighting.memo:
            weighting.memo["sandwich"] = self._scores(weighting)
        parts: list[_Scores] = weighting.memo["sandwich"]
        trace, squares, wanted = np.sum([part[1:] for part in parts], axis=0).tolist()
        if trace <= 1e-9 * wanted:
            return UNKNOWN
        if trace < wanted * (1 - 1e-9):
            warn(
                "Some units or clusters are fitted exactly (leverage 1), so their residuals say"
                " nothing about their variance. It is assumed to be like that of the others."
            )
        variance = sum(part.variance(outcomes) for part in parts) * wanted / trace
        if (unadjusted := weighting.unadjusted) is not None:  # the cost of fitting slopes
            variance *= (weighting.weights @ weighting.weights) / (unadjusted @ unadjusted)
        return VarianceEstimate(float(variance), max(trace**2 / squares, 1.0))

    def _scores(self, weighting: Weighting) -> list[_Scores]:
        experiment = self.estimator.experiment
        design = experiment.randomization
        if not isinstance(design, Bernoulli | Complete):  # no balance is credited
            design = Bernoulli(experiment.clusters, np.zeros(0))
        arm = shared_value(design.cluster, weighting.arms)
        sides = [
            np.bincount(weighting.arms[weighting.labels == e], minlength=arm.max() + 1)
            for e in range(len(self.estimator.probabilities))
        ]
        exposures_in_arm = np.count_nonzero(sides, axis=0)
        compared: Bools = exposures_in_arm > 0
        cells = _cells(self.estimator, design, arm, compared, bool(weighting.fits))
        weights = weighting.weights if weighting.unadjusted is None else weighting.unadjusted
        pooled = cells.pooled[design.cluster]
        if not weighting.fits:  # blocks with one score must not count the effect itself as error
            units = np.flatnonzero(weighting.weights)
            effect = np.sign(weighting.weights[units]) * pooled[units] / 2
            pieces = [(LinearFit(units, effect[:, None], weighting.weights[units, None]), compared)]
        elif len(weighting.fits) == 1 or pooled.any() or exposures_in_arm.max() > 1:
            pieces = [(LinearFit.joined(weighting.fits), compared)]
        else:  # the arms are independent, which takes a quarter of the memory
            pieces = [(fit, side > 0) for fit, side in zip(weighting.fits, sides, strict=True)]
        return [_scores(cells, arms[arm], design.cluster, fit, weights) for fit, arms in pieces]


def _cells(
    estimator: LinearEstimator,
    design: Bernoulli | Complete,
    arm: Ints,
    compared: Bools,
    centred: bool,
) -> _Cells:
    """Groups the clusters into scores and cells. `centred` says that each arm's residuals sum to
    0."""
    alone = np.arange(len(arm))
    zeros = np.zeros(len(arm))
    uncentred = _Cells(score=alone, cell=arm, centring=zeros, inflation=zeros + 1, pooled=zeros > 0)
    if isinstance(design, Bernoulli):
        return uncentred
    expected = design.expected
    block = design.block
    small = expected[:, np.flatnonzero(compared)].min(axis=1)[block] < 2
    if len(expected) == 1 and (centred or small.any()):
        return uncentred
    if estimator.pooled_units is not None:
        small[design.cluster[estimator.pooled_units]] = True
    cell = block * expected.shape[1] + np.where(small, 0, arm)
    if estimator.conditional:  # each cluster without an outcome gets a cell of its own
        absent = np.bincount(design.cluster, estimator.present) == 0
        cell = np.where(absent & ~small, expected.size + alone, cell)
    sizes = np.where(small, 2, np.bincount(cell)[cell])
    # A count that was rounded at random makes part of its cell's mean an error too.
    rounding = np.abs(sizes - expected[block, arm]) * np.sqrt(2 * (sizes - 1)) / sizes
    rounding *= not estimator.conditional
    centring = np.where(small, 0.0, 1 - rounding)
    inflation = np.where(small, 1.0, sizes / np.maximum(sizes - 1, 1))
    return _Cells(
        score=np.where(small, len(arm) + block, alone),
        cell=cell,
        centring=centring,
        inflation=inflation,
        pooled=small,
    )


def _scores(cells: _Cells, used: Bools, cluster: Ints, fit: LinearFit, weights: Floats) -> _Scores:
    """The scores of the `used` clusters. Those without outcomes still count in their cell's
    mean."""
    score = np.zeros(len(used), dtype=np.int64)
    score[used] = renumbered(cells.score[used])
    first = shared_value(score[used], np.flatnonzero(used))
    owner = score[cluster[fit.units]]
    fitted_weights = weights[fit.units]
    adding = summing(owner, fitted_weights, len(first))
    plain = CellCentred(
        variances=adding @ fitted_weights,
        cell=renumbered(cells.cell[first]),
        centring=cells.centring[first],
        factors=np.sqrt(cells.inflation[first]),
    )

    def scores(columns: Floats) -> Floats:
        return plain.factors[:, None] * plain.centre(adding @ columns)

    gram = LowRankUpdate.two_sided(
        plain,
        scores(fit.design),
        scores(fit.coefficient_map),
        fit.coefficient_map.T @ fit.coefficient_map,
    )
    before = plain.diagonal
    after = gram.diagonal
    left = after > 1e-9 * before + 1e-15 * before.max()
    factors = np.sqrt(np.divide(before, after, out=0 * before, where=left))

    def variance(outcomes: Floats) -> float:
        found = factors * scores(fit.residuals(outcomes)[:, None])[:, 0]
        return float(found @ found)

    return _Scores(
        variance=variance,
        trace=before[left].sum(),
        squares=gram.scaled(factors).squares,
        wanted=before.sum(),
    )
