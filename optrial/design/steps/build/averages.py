"""The mean of f f′ over a region, which gives criterion I and the mean prediction variance."""

from dataclasses import dataclass

import numpy as np

from optrial.design.core.region.means import product_rule
from optrial.design.core.region.points import uniform_points
from optrial.design.core.region.polynomial import expansion
from optrial.design.core.region.region import Region
from optrial.errors import InputError, Warn
from optrial.formulas.evaluate import Evaluator
from optrial.models.factors import Factors
from optrial.numerics.linalg import Floats, triangle
from optrial.tables.table import Table

_MOST_CELLS = 15_000_000


@dataclass(frozen=True)
class Average:
    """The moment matrix of a region, which is the mean of f f′ over it."""

    rows: Floats
    """A matrix R for which R′R is the mean."""
    estimate: str = ""
    """How it was estimated, if it is not exact."""


def point_weights(text: str, table: Table, key: str, warn: Warn) -> Floats:
    """Each point's weight, from the expression that the spec's `key` gives."""
    weights = Evaluator(table, key, warn).numbers(text)
    if weights.min() < 0 or not weights.any():
        raise InputError(f"`{key}` must not be negative, nor all zero.")
    return weights


def mean_rule(
    region: Region,
    factors: Factors,
    sample: Floats,
    weights: str | None,
    key: str,
    most: int,
    warn: Warn,
) -> tuple[Floats, Floats, str]:
    """A rule for a mean over the region: up to about `most` points, and their masses.

    The third result says in words how the rule estimates the mean, and is empty if it is exact.
    """
    if rule := product_rule(region.closure, weights is not None, most):
        points, masses, exact = rule
        estimate = "" if exact else f"by quadrature on {len(points):,} points"
    else:
        points, masses = uniform_points(region, max(most // 3, 2000), np.random.default_rng(0))
        if len(points) < 20 * len(region.rows):  # too thin a region to hit by chance
            points = sample
            masses = np.full(len(sample), 1 / len(sample))
        estimate = f"from a sample of {len(points):,} points"
    if weights is not None:
        masses = masses * point_weights(weights, factors.table(points), key, warn)
    return points, masses, estimate


def region_average(
    region: Region, factors: Factors, sample: Floats, weights: str | None, key: str, warn: Warn
) -> Average:
    """The moment matrix: exact for a polynomial on a box, and otherwise by `mean_rule`."""
    if weights is None and region.is_box and (polynomial := expansion(region)):
        return Average(triangle(polynomial.mean_rows()))
    most = min(_MOST_CELLS // max(len(region.rows), region.size), 400_000)
    points, masses, estimate = mean_rule(region, factors, sample, weights, key, most, warn)
    rows = region.regressors(points)
    if not np.isfinite(rows).all():
        where = factors.table(points[~np.isfinite(rows).all(axis=1)][:1]).frame.iloc[0]
        settings = ", ".join(f"{name} = {value}" for name, value in where.items())
        raise InputError(
            f"The model has no finite value at {settings}. Narrow the ranges, or give `levels`."
        )
    return Average(triangle(rows * np.sqrt(masses)[:, None]), estimate)
