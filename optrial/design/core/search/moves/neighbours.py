"""A region's search for any criterion and constraint: the exchange, on ever new nearby points."""

import numpy as np

from optrial.design.core.layout.problem import Layout
from optrial.design.core.search.large import exchange_on_subsets
from optrial.design.core.search.moves.lines import directions
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_NEARBY, _FAR = 1200, 300


def _nearby(layout: Layout, design: Floats, reach: float, rng: np.random.Generator) -> Floats:
    region, lines = layout.region, directions(layout.region, rng)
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


def exchanged_nearby(
    layout: Layout, design: Floats, turn: int, rng: np.random.Generator, monitor: Monitor
) -> Floats:
    region = layout.region
    options = [
        design,
        _nearby(layout, design, 0.3 ** (1 + turn % 8), rng),
        rng.choice(layout.sample, _FAR),
    ]
    pool, which = np.unique(np.vstack([layout.made, *options]), axis=0, return_inverse=True)
    made, own = np.split(which[: len(layout.made) + len(design)], [len(layout.made)])
    upper = np.maximum(layout.most - np.bincount(made, minlength=len(pool)), 0)
    usable = np.union1d(which[len(made) :], own)
    pool, upper, counts = (
        pool[usable],
        upper[usable],
        np.bincount(own, minlength=len(upper))[usable],
    )
    problem = layout.on(region.regressors(pool), region.tape.values(region.costs, pool), upper)
    found = exchange_on_subsets(problem, rng, monitor.share(1.0, silent=True), counts)
    return design if found is None else np.repeat(pool, found, axis=0)
