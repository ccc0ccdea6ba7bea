"""Searching a region under any criterion or constraint, by point exchange among nearby points."""

import numpy as np

from optrial.design.core.engines.candidates.large import exchange_on_subsets
from optrial.design.core.engines.coordinate.lines import nearby_points
from optrial.design.core.points import on_candidates
from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_FAR = 300


def pool_of(problem: DesignProblem, design: Floats, others: Floats) -> tuple[Floats, Ints, Ints]:
    """Merge a design's points and some others into a list of distinct candidates.

    Returns the candidates, the most new runs that each may have, and each run's place in the list.
    """
    pool, which = np.unique(np.vstack([design, others]), axis=0, return_inverse=True)
    used = np.array([(pool == point).all(axis=1) for point in problem.space.fixed_points]).sum(
        axis=0
    )
    upper = np.maximum(np.full(len(pool), problem.space.max_replicates) - used, 0)
    return pool, upper.astype(np.int64), which[: len(design)]


def exchanged_nearby(
    problem: DesignProblem, design: Floats, turn: int, rng: np.random.Generator, monitor: Monitor
) -> Floats:
    """Improve a design by exchange with random points near its own, and a few from the sample.

    The distance shrinks with each `turn`, and starts again after eight.
    """
    region = problem.space.region
    nearby = nearby_points(problem, design, 0.3 ** (1 + turn % 8), rng)
    pool, upper, places = pool_of(
        problem, design, np.vstack([nearby, rng.choice(problem.space.sample, _FAR)])
    )
    pooled = on_candidates(problem, region.regressors(pool), problem.space.costs_at(pool), upper)
    counts = np.bincount(places, minlength=len(pool))
    found = exchange_on_subsets(pooled, rng, monitor.share(1.0, silent=True), counts)
    return design if found is None else np.repeat(pool, found, axis=0)
