"""The vertices and a triangulation of the polytope that a region's linear conditions define."""

import itertools
import math

import numpy as np
import scipy.spatial

from optrial.design.core.region.points import crossed
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints

_MOST_TRIES = 1_000_000
_MOST_SETTINGS = 20_000_000


def _vertex_shares(region: Region) -> Floats | None:
    """Enumerate the vertices, as shares of the ranges of the variables in the linear conditions.

    Shares keep their digits wherever the ranges lie. At a vertex some inequalities hold as
    equations. Those and the region's equations are solved for as many variables, with the others at
    an end of their range. Returns None if there are too many such systems to try, or no vertex is
    found.
    """
    linked = np.flatnonzero(region.linearly_constrained)
    size = len(linked)
    columns = np.append(linked, -1)
    equations = region.in_shares(region.pivots(linked)[1])[:, columns]
    inequalities = region.in_shares(region.inequalities)[:, columns]
    sides = region.in_shares(region.all_inequalities)[:, columns]
    allowed = region.allowance(region.all_inequalities) / np.abs(
        region.all_inequalities[:, :-1] * region.spans
    ).max(1)
    ranks = range(len(equations), min(size, len(equations) + len(inequalities)) + 1)
    systems = [math.comb(len(inequalities), r - len(equations)) * math.comb(size, r) for r in ranks]
    tries = sum(count * (2 ** (size - r) + 100) for count, r in zip(systems, ranks, strict=True))
    if tries > _MOST_TRIES:
        return None
    found = [np.zeros((0, size))]
    for rank in ranks:
        ends = np.array(list(itertools.product([0.0, 1.0], repeat=size - rank)))
        for active, basic in itertools.product(
            itertools.combinations(inequalities, rank - len(equations)),
            map(list, itertools.combinations(range(size), rank)),
        ):
            system = np.vstack([equations, *active])
            matrix = system[:, :-1]
            lengths = np.abs(matrix[:, basic]).max(axis=0, initial=1e-300)
            if abs(np.linalg.det(matrix[:, basic] / lengths)) < 1e-13:
                continue
            points = np.zeros((len(ends), size))
            points[:, np.delete(np.arange(size), basic)] = ends
            left = system[:, -1:] - matrix @ points.T
            points[:, basic] = np.clip(np.linalg.solve(matrix[:, basic], left).T, 0, 1)
            found.append(points[(points @ sides[:, :-1].T - sides[:, -1] <= allowed).all(axis=1)])
    points = np.vstack(found)
    if not len(points):
        return None
    return points[np.unique(np.round(points, 14), axis=0, return_index=True)[1]]


def _settings(region: Region, shares: Floats) -> Floats:
    """Convert shares of the linearly constrained variables' ranges to their settings."""
    low = region.low[region.linearly_constrained]
    high = region.high[region.linearly_constrained]
    return np.where(shares == 1, high, np.minimum(low + shares * (high - low), high))


def simplices(region: Region) -> tuple[Floats, Floats] | None:
    """Triangulate the polytope by Delaunay's method, or return None if it is too complex.

    Returns the simplices, each with its vertices as rows, and their shares of the volume.
    """
    shares = _vertex_shares(region)
    if shares is None:
        return None
    shares = shares[np.unique(np.round(shares, 12), axis=0, return_index=True)[1]]
    if len(shares) > 300:
        return None
    corners = _settings(region, shares)
    left, lengths, _ = np.linalg.svd(shares - shares.mean(axis=0), full_matrices=False)
    dimensions = shares.shape[1] - len(region.pivots(np.arange(region.size))[0])
    flat = left[:, lengths > 1e-11][:, :dimensions]
    if len(corners) == flat.shape[1] + 1:
        return corners[None], np.ones(1)
    if flat.shape[1] == 1:  # a segment, with an end that was found twice
        return corners[[flat.argmin(), flat.argmax()]][None], np.ones(1)
    if not 0 < flat.shape[1] <= 6:
        return None
    try:
        # Joggling gives a true triangulation where many vertices lie on one sphere.
        cells = scipy.spatial.Delaunay(flat, qhull_options="QJ").simplices
        whole = scipy.spatial.ConvexHull(flat, qhull_options="QJ").volume
    except scipy.spatial.QhullError:
        return None
    volumes = np.abs(np.linalg.det(flat[cells[:, 1:]] - flat[cells[:, :1]]))
    if abs(volumes.sum() / math.factorial(flat.shape[1]) / whole - 1) > 1e-6:
        return None
    solid = volumes > 1e-14 * volumes.max()
    return corners[cells[solid]], volumes[solid] / volumes[solid].sum()


def end_settings(region: Region) -> list[tuple[Ints, Floats]]:
    """List the settings at which a convex function of f can peak, for each unconstrained variable.

    They are the two ends if f is linear in the variable, and otherwise its levels. A continuous
    variable in which f is not linear therefore has none.
    """
    degrees = region.degrees[region.rows].max(axis=0)
    parts = []
    for variable in np.flatnonzero(~region.linearly_constrained & (degrees > 0)):
        ends = np.array([region.low[variable], region.high[variable]])
        settings = ends if degrees[variable] == 1 else region.levels[variable]
        parts.append((np.array([variable]), settings[:, None]))
    return parts


def extreme_points(region: Region) -> Floats | None:
    """Find points whose regressors have all the region's in their convex hull.

    Returns None if no short list of points is known to do that.
    """
    parts = end_settings(region)
    if region.linearly_constrained.any():
        if region.constrained_degree > 1 or (shares := _vertex_shares(region)) is None:
            return None
        parts.append((np.flatnonzero(region.linearly_constrained), _settings(region, shares)))
    count = math.prod(len(settings) for _, settings in parts)
    return crossed(region, parts) if 0 < count * region.size <= _MOST_SETTINGS else None
