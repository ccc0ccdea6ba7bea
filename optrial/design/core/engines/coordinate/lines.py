"""The lines along which a run can move within its region.

On a box these are the coordinate axes. Otherwise they also keep the equations, as a mixture needs,
and some run along the boundary of an inequality.
"""

import itertools
import math

import numpy as np
import scipy.linalg

from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats

_MOST_PER_SYSTEM = 200
_NEARBY = 1200


def directions(region: Region, rng: np.random.Generator) -> Floats:
    """List the lines' directions, one to a row, each changing as few variables as it can.

    That is one variable on a box, and two in a mixture.
    """
    moving = region.high > region.low
    equations = region.pivots(np.arange(region.size))[1][:, :-1]
    found = list(np.eye(region.size)[moving & ~equations.any(axis=0)])
    for normal in [np.zeros(region.size), *region.inequalities[:, :-1]]:
        system = np.vstack([equations, normal]) if normal.any() else equations
        system = system * region.spans
        system /= np.abs(system).max(axis=1, keepdims=True, initial=1e-300)
        involved = np.flatnonzero(moving & system.any(axis=0))
        width = len(system) + 1
        subsets = (
            map(list, itertools.combinations(involved, width))
            if math.comb(len(involved), width) <= _MOST_PER_SYSTEM
            else (list(rng.choice(involved, width, replace=False)) for _ in range(_MOST_PER_SYSTEM))
        )
        for subset in subsets:
            if (null := scipy.linalg.null_space(system[:, subset])).shape[1] == 1:
                found.append(np.zeros(region.size))
                found[-1][subset] = (
                    np.where(np.abs(null) > 1e-10, null, 0)[:, 0] * region.spans[subset]
                )
    lines = np.array(found).reshape(-1, region.size)
    leading = lines[np.arange(len(lines)), (lines != 0).argmax(axis=1), None]
    return lines[np.sort(np.unique(np.round(lines / leading, 10), axis=0, return_index=True)[1])]


def nearby_points(
    problem: DesignProblem, design: Floats, reach: float, rng: np.random.Generator
) -> Floats:
    """Draw points of the region along random lines from a design's runs.

    Most are within `reach` of their run, as a share of the ranges.
    """
    region = problem.space.region
    lines = directions(region, rng)
    if not len(lines):
        return design
    lines = lines / np.abs(lines / region.spans).max(axis=1, keepdims=True)
    steps = (
        rng.choice([-1, 1], _NEARBY)
        * reach ** rng.choice([0, 1, 1, 1], _NEARBY)
        * rng.random(_NEARBY)
    )
    points = rng.choice(design, _NEARBY) + steps[:, None] * rng.choice(lines, _NEARBY)
    points = np.clip(points, region.low, region.high)
    for variable in np.flatnonzero(~region.continuous):
        levels = region.levels[variable]
        points[:, variable] = levels[
            np.searchsorted((levels[1:] + levels[:-1]) / 2, points[:, variable])
        ]
    points = points[region.contains(points)]
    return np.asarray(points[np.isfinite(region.regressors(points)).all(axis=1)])
