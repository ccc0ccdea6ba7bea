"""A region's search for any criterion and constraint: the exchange, on ever new nearby points."""

import numpy as np

from optrial.design.core.engines.candidates.large import exchange_on_subsets
from optrial.design.core.engines.coordinate.lines import nearby_points
from optrial.design.core.space import Layout
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_FAR = 300


def pool_of(layout: Layout, design: Floats, others: Floats) -> tuple[Floats, Ints, Ints]:
    """The different points, the most new runs that each may have, and where the design's are."""
    pool, which = np.unique(np.vstack([design, others]), axis=0, return_inverse=True)
    used = np.array([(pool == point).all(axis=1) for point in layout.made]).sum(axis=0)
    return (
        pool,
        np.maximum(np.full(len(pool), layout.most) - used, 0).astype(np.int64),
        which[: len(design)],
    )


def exchanged_nearby(
    layout: Layout, design: Floats, turn: int, rng: np.random.Generator, monitor: Monitor
) -> Floats:
    region = layout.region
    nearby = nearby_points(layout, design, 0.3 ** (1 + turn % 8), rng)
    pool, upper, own = pool_of(layout, design, np.vstack([nearby, rng.choice(layout.sample, _FAR)]))
    problem = layout.on(region.regressors(pool), region.tape.values(region.costs, pool), upper)
    counts = np.bincount(own, minlength=len(pool))
    found = exchange_on_subsets(problem, rng, monitor.share(1.0, silent=True), counts)
    return design if found is None else np.repeat(pool, found, axis=0)
