"""The directions in which a run can move and keep its equations, or slide along a wall."""

import itertools
import math

import numpy as np
import scipy.linalg

from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats

_MOST_PER_SYSTEM = 200


def directions(region: Region, rng: np.random.Generator) -> Floats:
    """One a row, each moving as few variables as can be: one alone, or two of a mixture."""
    moving = region.high > region.low
    equations = region.pivots(np.arange(region.size))[1][:, :-1]
    found = list(np.eye(region.size)[moving & ~equations.any(axis=0)])
    for wall in [np.zeros(region.size), *region.walls[:, :-1]]:
        system = np.vstack([equations, wall]) if wall.any() else equations
        system = system * region.spans
        system /= np.abs(system).max(axis=1, keepdims=True, initial=1e-300)
        involved, width = np.flatnonzero(moving & system.any(axis=0)), len(system) + 1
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
