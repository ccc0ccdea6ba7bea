"""The small-sample correction for survey weights, and for an uneven `per`.

The design's standard error corrects for leverage as if every unit counted alike. But a cluster with
a large share of its arm's denominator draws the arm's mean towards itself, and a few such clusters
leave few degrees of freedom. This follows Bell and McCaffrey (2002), Survey Methodology 28,
169–181, for errors whose spread is in proportion to the denominator.
"""

import numpy as np

from optrial.numerics.linalg import Floats
from optrial.variance.core.estimands.estimand import UndefinedError
from optrial.variance.core.estimands.sample import WeightedSample


def with_leverage(sample: WeightedSample, influence: Floats) -> tuple[Floats, float]:
    """The influence values scaled up for their leverage, and the most degrees of freedom."""
    if (denominators := sample.outcome.denominators) is None:
        return influence, np.inf
    clusters = sample.estimator.experiment.clusters
    corrected = influence.copy()
    spreads = []
    counts = []
    for units, coefficient in zip(sample.members, sample.contrast, strict=True):
        cluster = clusters[units]
        weights = sample.design_weights[units]
        shares = weights * denominators[units]
        if not shares.any() or not np.ptp(cluster[shares > 0]):
            raise UndefinedError(
                "In an arm, fewer than two units or clusters have `weights` and `per` above 0."
            )
        shares /= shares.sum()
        assumed = np.bincount(cluster, weights)
        leverage = np.bincount(cluster, shares)
        corrected[units] *= np.sqrt((1 - assumed) / (1 - leverage).clip(1e-12))[cluster]
        variances = np.bincount(cluster, shares**2)
        spreads.append(coefficient**2 * variances.sum())
        counts.append(max(variances.sum() ** 2 / (variances @ variances) - 1, 1.0))
    return corrected, float(np.sum(spreads) ** 2 / np.sum(np.square(spreads) / counts))
