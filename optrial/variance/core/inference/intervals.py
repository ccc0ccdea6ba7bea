"""From an estimate and its variance to a Student's t interval and a p-value.

The correction for rare events adds two successes and two failures, as in Agresti and Coull (1998),
The American Statistician 52, 119–126, but to the variance alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.estimands.linear_estimator import Weighting
from optrial.variance.core.standard_errors.method import VarianceEstimate

FEW_EVENTS = 5
"""With fewer units than this at one of an outcome's two values, an arm's variance is corrected."""


def critical_value(level: float, df: float = np.inf) -> float:
    """The quantile of Student's t for a two-sided interval at this level."""
    return float(scipy.special.stdtrit(min(df, 1e12), (1 + level) / 2))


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
    def around(cls, estimate: float, variance: VarianceEstimate, level: float) -> "Interval":
        """The estimate plus and minus the critical value times the standard error."""
        if not variance.variance >= 0:
            return cls(estimate, *[np.nan] * 5)
        error = float(np.sqrt(variance.variance))
        margin = critical_value(level, variance.df) * error
        size = abs(estimate) / max(error, 1e-300)
        p_value = 2 * float(scipy.special.stdtr(min(variance.df, 1e12), -size))
        return cls(
            estimate=estimate,
            std_error=error,
            df=variance.df,
            low=estimate - margin,
            high=estimate + margin,
            p_value=p_value,
        )

    def transformed(self, function: Callable[[float], float]) -> "Interval":
        """With an increasing function applied to the estimate and to the two limits."""
        return self._replace(
            estimate=function(self.estimate), low=function(self.low), high=function(self.high)
        )


def rare_event_correction(
    weighting: Weighting, outcomes: Floats, clusters: Ints, variance: float
) -> float:
    """For an outcome with two values, what two more units at each would add to an arm's variance.

    A handful of events says little about their spread, and none says nothing. One more at each
    covered only 88% at worst in lopsided trials. An outcome that is all 0 or all 1 has two values.

    Blocks can leave as little to go on, as when few pairs are discordant. `variance` is then that
    of fewer than FEW_EVENTS units, and gets that of two more.
    """
    seen = outcomes[weighting.labels >= 0]
    low = seen.min(initial=np.inf)
    high = seen.max(initial=-np.inf)
    if low == high and low in (0, 1):
        low = 0.0
        high = 1.0
    if not low < high or not ((seen == low) | (seen == high)).all():
        return 0.0
    extra = 0.0
    steps = []
    for exposure in range(weighting.labels.max() + 1):
        units = np.flatnonzero(weighting.labels == exposure)
        events = outcomes[units] == high
        weights = np.abs(weighting.weights[units])
        steps += [np.mean(weights**2)] if len(units) else []
        if weights.any() and min(events.sum(), (~events).sum()) < FEW_EVENTS:
            totals = np.bincount(clusters[units], weights)
            count = totals.sum() ** 2 / (totals @ totals)
            share = weights @ events / weights.sum()
            padded = (count * share + 2) / (count + 4)
            counted = share * (1 - share) * count / max(count - 1, 1)
            extra += float(totals @ totals) * max(padded * (1 - padded) - counted, 0.0)
    if variance < (FEW_EVENTS - 0.5) * np.mean(steps) * (high - low) ** 2:
        extra = max(extra, 2 * float(np.mean(steps)))
    return float(extra * (high - low) ** 2)
