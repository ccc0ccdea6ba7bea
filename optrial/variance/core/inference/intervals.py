"""From an estimate and its variance to a Student's t interval and a p-value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.variance.core.inference import looks
from optrial.variance.core.standard_errors.method import VarianceEstimate

_NORMAL_DF = 1e12


class Confidence(NamedTuple):
    """The level of an interval, and whether it must hold at other looks too."""

    level: float
    fraction: float | None = None
    """The share of the planned information that this look has, or None for a single analysis."""

    def critical_value(self, df: float) -> float:
        """The multiple of the standard error for a two-sided interval."""
        df = min(df, _NORMAL_DF)
        if self.fraction is not None:
            return looks.critical_value(self.level, df, self.fraction)
        return float(scipy.special.stdtrit(df, (1 + self.level) / 2))

    def p_value(self, estimate: float, std_error: float, df: float) -> float:
        """The two-sided p-value for no effect, which agrees with the interval."""
        size = abs(estimate) / max(std_error, 1e-300)
        df = min(df, _NORMAL_DF)
        if self.fraction is not None:
            return looks.p_value(min(size, 1e100), df, self.fraction)
        return 2 * float(scipy.special.stdtr(df, -size))


class Interval(NamedTuple):
    """An estimate with its confidence interval and its two-sided p-value.

    All but the estimate are NaN if the variance is negative or unknown.
    """

    estimate: float
    std_error: float
    df: float
    low: float
    high: float
    p_value: float

    @classmethod
    def around(
        cls, estimate: float, variance: VarianceEstimate, confidence: Confidence
    ) -> "Interval":
        """The estimate plus and minus the critical value times the standard error."""
        if not variance.variance >= 0:
            return cls(estimate, *[np.nan] * 5)
        error = float(np.sqrt(variance.variance))
        margin = confidence.critical_value(variance.df) * error
        return cls(
            estimate=estimate,
            std_error=error,
            df=variance.df,
            low=estimate - margin,
            high=estimate + margin,
            p_value=confidence.p_value(estimate, error, variance.df),
        )

    def transformed(self, function: Callable[[float], float]) -> "Interval":
        """With an increasing function applied to the estimate and to the two limits."""
        return self._replace(
            estimate=function(self.estimate), low=function(self.low), high=function(self.high)
        )
