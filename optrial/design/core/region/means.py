"""Quadrature rules for the mean over a region, as the I criterion needs.

Ranges take Gauss–Legendre rules, and simplices the conical product of Gauss–Jacobi rules (Stroud
1971, Approximate Calculation of Multiple Integrals).
"""

import itertools
import math

import numpy as np
import scipy.special

from optrial.design.core.region.points import crossed
from optrial.design.core.region.polytope import simplices
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints

_PANEL = 10


def _gauss(count: int, panels: int = 1) -> tuple[Floats, Floats]:
    """The points and weights of a composite Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    shares = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return shares.ravel(), np.tile(weights, panels) / (2 * panels)


def _simplex_rule(dimensions: int, count: int) -> tuple[Floats, Floats]:
    """Barycentric points and weights that are exact up to degree 2·count − 1."""
    rules = [
        scipy.special.roots_jacobi(count, dimensions - 1 - axis, 0) for axis in range(dimensions)
    ]
    places = np.array(list(itertools.product(range(count), repeat=dimensions)), dtype=np.int64)
    left = np.ones(len(places))
    weights = np.ones(len(places))
    shares = []
    for (nodes, masses), place in zip(rules, places.T, strict=True):
        shares.append(left * (nodes[place] + 1) / 2)
        left = left - shares[-1]
        weights = weights * masses[place]
    return np.column_stack([*shares, left]), weights / weights.sum()


def product_rule(region: Region, every: bool, most: int) -> tuple[Floats, Floats, bool] | None:
    """Build a rule of at most `most` points for the uniform distribution on a region.

    Returns its points, its weights, and whether it gives the mean of ff' exactly; or None if no
    rule that small does well. With `every`, the rule also suits other functions of every variable.
    """
    if (
        region.nonlinearly_constrained.any()
        or not region.continuous[region.linearly_constrained].all()
    ):
        return None
    degrees = np.full(region.size, np.inf) if every else region.degrees[region.rows].max(axis=0)
    parts: list[tuple[Ints, Floats]] = []
    masses = []
    exact = True
    if region.linearly_constrained.any():
        if (found := simplices(region)) is None:
            return None
        cells, shares = found
        degree = np.inf if every else region.constrained_degree
        count = int(min(degree, 11) + 1)
        exact = bool(degree < 12)
        if len(cells) * count ** (cells.shape[1] - 1) > most:
            return None
        inner, weights = _simplex_rule(cells.shape[1] - 1, count)
        parts.append((np.flatnonzero(region.linearly_constrained), np.vstack(list(inner @ cells))))
        masses.append(np.outer(shares, weights).ravel())
    curved = ~region.linearly_constrained & region.continuous & (degrees > 50)
    for variable in np.flatnonzero(~region.linearly_constrained & ~curved & (degrees > 0)):
        settings = region.levels[variable]
        weights = np.ones(len(settings)) / max(len(settings), 1)
        if not len(settings):
            shares, weights = _gauss(int(degrees[variable]) + 1)
            settings = region.low[variable] + region.spans[variable] * shares
        parts.append((np.array([variable]), settings[:, None]))
        masses.append(weights)
    room = most / math.prod(map(len, masses))
    each = min(int(room ** (1 / max(curved.sum(), 1))), 20_000)
    if room < 1 or (curved.any() and each < 6):
        return None
    for variable in np.flatnonzero(curved):
        shares, weights = _gauss(min(each, _PANEL), max(each // _PANEL, 1))
        parts.append(
            (np.array([variable]), region.low[variable] + region.spans[variable] * shares[:, None])
        )
        masses.append(weights)
    weights = np.ones(1)
    for mass in masses:
        weights = np.outer(weights, mass).ravel()
    return crossed(region, parts), weights, exact and not curved.any()
