"""Intervals and p-values that hold at every look at accumulating data, all at once.

At a fraction t of the planned information, the z statistic times √t is to first order a Brownian
motion. That leaves ±c before t = 1 with a known probability, which is 5% for c = 2.2414. So the
critical value c/√t holds however many looks there are and whenever they come. It is the boundary of
O'Brien and Fleming (1979), Biometrics 35, 549–556, for continuous monitoring, used for repeated
confidence intervals as in Jennison and Turnbull (1989), JRSS B 51, 305–361. As they suggest,
Student's t is taken at the same tail probability as the normal.
"""

from functools import cache

import numpy as np
import scipy.special

_TERMS = np.arange(200)
_SMALLEST_TAIL = 1e-100


def crossing_probability(boundary: float) -> float:
    """The probability that a standard Brownian motion leaves ±boundary before time 1."""
    if boundary < 0.1:  # the series converges slowly, to within 1e-50 of 1
        return 1.0
    tails = scipy.special.ndtr(-(2 * _TERMS + 1) * boundary)
    return min(float(4 * (-1.0) ** _TERMS @ tails), 1.0)


@cache
def _boundary(level: float) -> float:
    """The c that is crossed with probability 1 − level, by bisection."""
    low = 0.0
    high = 10.0
    for _ in range(60):
        middle = (low + high) / 2
        if crossing_probability(middle) > 1 - level:
            low = middle
        else:
            high = middle
    return high


def critical_value(level: float, df: float, fraction: float) -> float:
    """The multiple of the standard error for an interval at this fraction of the information."""
    normal = _boundary(level) / np.sqrt(fraction)
    tail = max(float(scipy.special.ndtr(-normal)), _SMALLEST_TAIL)
    return float(max(-scipy.special.stdtrit(df, tail), normal))


def p_value(size: float, df: float, fraction: float) -> float:
    """One less the highest level at which the interval excludes 0, for a t statistic of `size`."""
    tail = float(scipy.special.stdtr(df, -size))
    normal = size if tail < _SMALLEST_TAIL else -float(scipy.special.ndtri(tail))
    return crossing_probability(normal * np.sqrt(fraction))
