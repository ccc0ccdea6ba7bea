"""Balanced draws in which every group has each arm with its share as the probability."""

import numpy as np

from optrial import limits
from optrial.assign.core.arms.problem import ArmsProblem
from optrial.assign.core.results import Randomized
from optrial.assign.core.search.balanced import Terms, balance
from optrial.assign.core.search.level import group_features
from optrial.numerics.linalg import Ints
from optrial.runtime.monitor import Monitor


def arm_draws(
    problem: ArmsProblem, count: int, rng: np.random.Generator, monitor: Monitor
) -> Randomized:
    limits.require_within(
        count * len(problem.matrix), limits.DRAW_CELLS, "draws × units", "Use fewer draws."
    )
    period = int(problem.ratios.sum())
    if count % period and (period > 4 or count < 100):  # otherwise it is off by 1 / draws at most
        count += -count % period
        monitor.warn(
            f"`draws` was raised to {count}, so that every unit's probabilities equal the arms'"
            " shares exactly."
        )
    table = np.tile(problem.fixed.astype(np.int8), (count, 1))
    if len(problem.free):
        used, stratum = np.unique(problem.stratum[problem.free], return_inverse=True)
        order = np.argsort(stratum, kind="stable")
        groups = problem.free[order]
        features = group_features(problem.matrix, problem.group, groups)
        terms = Terms(stratum[order], np.round(problem.quota[used], 6), features)
        rounds = range(-(-count // period))
        layouts = problem.layouts[:, order]
        start = np.vstack([layouts[:, _reshuffled(terms.stratum, rng)] for _ in rounds])[:count]
        table[:, groups] = balance(terms, start, True, rng, monitor)
    least = problem.ratios.min() * (count // period) / count
    return Randomized(table, int(rng.integers(count)), float(least))


def _reshuffled(stratum: Ints, rng: np.random.Generator) -> Ints:
    """A permutation that keeps the strata together, and exchanges those of equal size. Swaps in
    pairs could not undo the layouts' pattern, in which two groups may never trade arms."""
    sizes = np.bincount(stratum)
    keys = rng.random(len(stratum)), rng.random(len(sizes))[stratum], sizes[stratum]
    places = np.empty(len(stratum), dtype=np.int64)
    places[np.argsort(sizes[stratum], kind="stable")] = np.lexsort(keys)
    return places
