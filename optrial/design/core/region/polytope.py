"""The polytope that the linear conditions cut from the ranges of their variables."""

import itertools
import math

import numpy as np
import scipy.spatial

from optrial.design.core.region.points import crossed
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints

_MOST_TRIES = 1_000_000
_MOST_SETTINGS = 20_000_000


def vertices(region: Region) -> Floats | None:
    """In the linked variables, levels aside; None if there are too many bases to try.

    At a vertex some walls hold exactly. As many variables as there are then equations solve
    them, and the others are at an end.
    """
    linked = np.flatnonzero(region.linked)
    size, low, high = len(linked), region.low[linked], region.high[linked]
    equations = region.pivots(linked)[1]
    ranks = range(len(equations), min(size, len(equations) + len(region.walls)) + 1)
    systems = [math.comb(len(region.walls), r - len(equations)) * math.comb(size, r) for r in ranks]
    tries = sum(count * (2 ** (size - r) + 100) for count, r in zip(systems, ranks, strict=True))
    if tries > _MOST_TRIES:
        return None
    found, spans = [], region.spans[linked]
    for rank in ranks:
        ends = np.array(list(itertools.product([False, True], repeat=size - rank)), dtype=bool)
        for active, basic in itertools.product(
            itertools.combinations(region.walls, rank - len(equations)),
            map(list, itertools.combinations(range(size), rank)),
        ):
            system, rest = np.vstack([equations, *active]), np.delete(np.arange(size), basic)
            matrix = system[:, linked]
            scaled = matrix * spans / np.abs(matrix * spans).max(axis=1, keepdims=True)
            if abs(np.linalg.det(scaled[:, basic])) < 1e-13:
                continue
            points = np.zeros((len(ends), size))
            points[:, rest] = np.where(ends, high[rest], low[rest])
            left = system[:, -1:] - matrix @ points.T
            points[:, basic] = np.linalg.solve(matrix[:, basic], left).T
            whole = crossed(region, [(linked, np.clip(points, low, high))])
            found.append(whole[region.meets_linear(whole)][:, linked])
    points = np.vstack(found)
    return points[np.unique(np.round((points - low) / spans, 12), axis=0, return_index=True)[1]]


def simplices(region: Region) -> tuple[Floats, Floats] | None:
    """Simplices that fill the polytope (each with its vertices as rows), and their shares of it."""
    corners = vertices(region)
    if corners is None or len(corners) > 300:
        return None
    scaled = (corners - corners.mean(axis=0)) / region.spans[region.linked]
    left, lengths, _ = np.linalg.svd(scaled, full_matrices=False)
    flat = left[:, lengths > 1e-9]
    if len(corners) == flat.shape[1] + 1:
        return corners[None], np.ones(1)
    if flat.shape[1] > 6:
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
    """For each variable outside the linear conditions, the settings at which a convex function of
    f can peak: the ends if f is linear in it, and else its levels, so none if it is continuous."""
    degrees, parts = region.degrees[region.rows].max(axis=0), []
    for variable in np.flatnonzero(~region.linked & (degrees > 0)):
        ends = np.array([region.low[variable], region.high[variable]])
        settings = ends if degrees[variable] == 1 else region.levels[variable]
        parts.append((np.array([variable]), settings[:, None]))
    return parts


def extreme_points(region: Region) -> Floats | None:
    """Points whose regressors have all the region's in their convex hull, if a few do."""
    parts = end_settings(region)
    if region.linked.any():
        if region.linked_degree > 1 or (corners := vertices(region)) is None:
            return None
        parts.append((np.flatnonzero(region.linked), corners))
    count = math.prod(len(settings) for _, settings in parts)
    return crossed(region, parts) if 0 < count * region.size <= _MOST_SETTINGS else None
