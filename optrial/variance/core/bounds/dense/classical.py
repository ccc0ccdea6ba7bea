"""Bounds that need no optimisation: Aronow and Samii's, Neyman's, and a user's own.

See Aronow and Samii (2013), "Conservative variance estimation for sampling designs with zero
pairwise inclusion probabilities", Survey Methodology 39, 231–241; and Neyman (1923), translated in
Statistical Science 5 (1990), 465–472.
"""

from collections.abc import Callable

import numpy as np

from optrial.errors import InputError, Warn
from optrial.numerics.linalg import Bools, Floats
from optrial.variance.core.bounds.validity import clear_pairs, components, scale_of, why_invalid
from optrial.variance.core.experiment import upper_pairs


def aronow_samii(covariance: Floats, unobservable: Bools, weights: Floats | None = None) -> Floats:
    """Bounds each unobservable product by Young's inequality, 2|xy| ≤ x² + y², or its weighted
    form."""
    return clear_pairs(covariance.copy(), upper_pairs(unobservable), weights)


def neyman(covariance: Floats, unobservable: Bools, name: Callable[[int], str]) -> Floats:
    """Bound the covariance K of the two arms by their variances: S = [[K, −K], [−K, K]]."""
    units = len(covariance) // 2
    cross = (covariance[:units, units:] + covariance[units:, :units]) / 2
    bound = covariance.copy()
    for arm, other in ((slice(units), slice(units, None)), (slice(units, None), slice(units))):
        bound[arm, arm] += cross
        bound[arm, other] -= cross
    bound[unobservable & (np.abs(bound) < 1e-13 * scale_of(covariance))] = 0.0
    if reason := why_invalid(covariance, bound, unobservable, name):
        raise InputError(
            f"Neyman's bound is not valid for this design and estimator: {reason}. It needs two "
            "units in each arm of every block, and no interference. Use `bound: optimized`."
        )
    return bound


def accept_bound(
    covariance: Floats,
    bound: Floats,
    unobservable: Bools,
    name: Callable[[int], str],
    warn: Warn,
) -> Floats:
    """Refuse an invalid bound. One that only lost digits in saving is lifted to exact validity."""
    if reason := why_invalid(covariance, bound, unobservable, name, rounding=1e-6):
        raise InputError(
            f"The given bound is not valid: {reason}. Mend it, or use `bound: optimized`."
        )
    if why_invalid(covariance, bound, unobservable, name) is None:
        return bound
    slack = bound - covariance
    lift = -min(np.linalg.eigvalsh(slack[np.ix_(part, part)])[0] for part in components(slack != 0))
    warn(f"The given bound was invalid by rounding, so {lift:.2g} was added to its diagonal.")
    lifted: Floats = bound + lift * np.eye(len(bound))
    return lifted
