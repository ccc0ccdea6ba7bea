"""The interval for a quotient whose denominator is imprecise, as with weak compliance.

The usual interval is then too short. This one keeps each value τ for which a test finds no effect
on numerator − τ × denominator, and is unbounded if the denominator could be 0. See Anderson and
Rubin (1949), Annals of Mathematical Statistics 20, 46–63, and Fieller (1954), JRSS B 16, 175–185.
"""

from collections.abc import Callable

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Floats
from optrial.variance.core.inference.intervals import Confidence, Interval
from optrial.variance.core.standard_errors.method import VarianceEstimate

_STRONG = 5.22
"""The usual interval is kept if the denominator is so many critical values from 0. At the 95% level
that is the F of 104.7 in Lee, McCrary, Moreira and Porter (2022), American Economic Review 112,
3260–3290."""


def allowing_for_denominator(
    usual: Interval,
    pseudo_outcomes: Floats,
    denominator: Floats,
    variance_of: Callable[[Floats], VarianceEstimate],
    confidence: Confidence,
    warn: Warn,
) -> Interval:
    """The `usual` interval, or that of the inverted test. `denominator` has an estimate of 1."""
    if not usual.std_error > 0:
        return usual
    spread = variance_of(denominator).variance
    square = confidence.critical_value(usual.df) ** 2
    if not square * spread * _STRONG**2 > 1:
        return usual
    # At τ = estimate + δ, the variance is variance − 2δ·covariance + δ²·spread.
    variance = usual.std_error**2
    plain = variance_of(pseudo_outcomes).variance
    step = np.sqrt(variance / spread)
    moved = variance_of(pseudo_outcomes - step * denominator).variance
    most = np.sqrt(plain * spread)
    covariance = float(np.clip((plain + variance - moved) / (2 * step), -most, most))
    at_zero = variance + 2 * usual.estimate * covariance + usual.estimate**2 * spread
    p_value = confidence.p_value(usual.estimate, np.sqrt(max(at_zero, 0.0)), usual.df)
    if (curvature := 1 - square * spread) <= 0:
        warn(
            "Compliance is too weak to bound the effect among compliers: the arms' difference in"
            " `received` could be 0. So its interval is the whole line."
        )
        return usual._replace(low=-np.inf, high=np.inf, p_value=p_value)
    warn(
        f"Compliance is weak (the first-stage F is {1 / spread:.1f}), so the interval for compliers"
        " is Anderson and Rubin's, which is not the estimate ± a multiple of its standard error."
    )
    centre = usual.estimate - square * covariance / curvature
    margin = np.sqrt((square * covariance) ** 2 + curvature * square * variance) / curvature
    return usual._replace(low=float(centre - margin), high=float(centre + margin), p_value=p_value)
