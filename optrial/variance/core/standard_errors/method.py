"""What every variance estimator takes and returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Floats
from optrial.variance.core.estimands.linear_estimator import Weighting


class VarianceEstimate(NamedTuple):
    """A variance estimate and its degrees of freedom. It is NaN if the data cannot show it."""

    variance: float
    df: float


UNKNOWN = VarianceEstimate(np.nan, 0.0)


VarianceMethod = Callable[[Weighting, Floats, Warn], VarianceEstimate]
"""Estimates the variance of `weighting.weights @ outcomes`. Its third argument takes warnings."""
