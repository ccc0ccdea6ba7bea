"""Draws for the average effect: each unit has its stratum's share as its probability."""

import numpy as np

from optrial import limits
from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import PartitionProblem
from optrial.assign.core.results import Randomized
from optrial.assign.core.search.balanced import Terms, balance
from optrial.errors import InputError
from optrial.numerics.balance import balance_features
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.runtime.monitor import Monitor


def level_draws(
    problem: PartitionProblem,
    count: int,
    min_probability: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Randomized:
    """Only the free groups are balanced, since only they can be compared by chance."""
    limits.require_within(
        count * len(problem.matrix), limits.DRAW_CELLS, "draws × units", "Use fewer draws."
    )
    if not len(problem.free):
        return Randomized(np.tile(problem.fixed == 1, (count, 1)), 0, 0.0)
    used, stratum = np.unique(problem.stratum[problem.free], return_inverse=True)
    sizes = np.bincount(stratum)
    treated = np.round(_free_quota(problem)[used], 9)
    least = float((np.minimum(treated, sizes - treated) / sizes).min())
    _require_chances(least, count, min_probability, monitor)
    mirrored = bool((2 * treated == sizes).all())
    if mirrored and count % 2:
        monitor.warn(
            f"`draws` was raised to {count + 1}, so that each draw can be paired with its mirror"
            " image, in which the arms are swapped."
        )
    order = np.lexsort((rng.random(len(stratum)), stratum))
    groups = problem.free[order]
    quota = np.column_stack([sizes - treated, treated])
    terms = Terms(stratum[order], quota, group_features(problem.matrix, problem.group, groups))

    def drawn(count: int) -> Bools:
        start = _systematic((treated / sizes)[terms.stratum], count)
        table = np.tile(problem.fixed == 1, (count, 1))
        table[:, groups] = balance(terms, start, not mirrored, rng, monitor)
        return table

    table = drawn((count + 1) // 2 if mirrored else count)
    if mirrored:
        table = _estimable(problem, table, rng)
        table = np.vstack([table, table ^ (problem.fixed == FREE)])
    floor = np.floor(least * len(table) + 1e-9) / len(table)
    return Randomized(table, int(rng.integers(len(table))), float(floor))


def _free_quota(problem: PartitionProblem) -> Floats:
    """Each stratum's mean count among its free groups. Without one, arms as equal as allowed."""
    low, high, least, most = problem.open_range
    if problem.quota is not None:
        return np.asarray(np.clip(problem.quota - problem.tally(problem.fixed == 1), low, high))
    if len(low) > 1:
        return low.astype(float)
    return np.array([np.clip(len(problem.free) / 2, least, most)], dtype=float)


def _require_chances(least: float, count: int, wanted: float | None, monitor: Monitor) -> None:
    if wanted is not None and np.floor(least * count + 1e-9) < wanted * count - 1e-9:
        raise InputError(
            f"`min_probability: {wanted:g}` cannot be met with {count} draws and these counts, "
            f"which allow at most {least:.3g}. Lower it, or raise `draws`."
        )
    if 0 < least * count < 1:
        monitor.warn(
            f"With {count} draws some units are never in the smaller arm. Raise `draws` to"
            f" {int(np.ceil(1 / least))} at the very least."
        )


def group_features(matrix: Floats, group: Ints, chosen: Ints) -> Floats:
    """For the chosen groups, in that order. Clusters also balance their sizes."""
    place = np.full(group.max() + 1, -1)
    place[chosen] = np.arange(len(chosen))
    units = np.flatnonzero(place[group] >= 0)
    own = balance_features(matrix[units])
    owner = place[group[units]]
    totals = np.zeros((len(chosen), own.shape[1]))
    np.add.at(totals, owner, own)
    if len(units) == len(chosen):
        return totals
    sizes = np.bincount(owner) - len(units) / len(chosen)
    totals *= np.linalg.norm(own) / (np.linalg.norm(totals) or 1.0)
    return np.column_stack([totals, sizes / (np.linalg.norm(sizes) or 1.0)])


def _systematic(shares: Floats, count: int) -> Ints:
    """draws × groups. Any run of groups has its sum of shares, rounded down or up, in each draw,
    and each group has `count` times its share, rounded down or up, over the draws."""
    reached = np.round(np.append(0, np.cumsum(shares, dtype=np.longdouble)), 7).astype(float)
    starts = (np.arange(count) + 0.4871) / count
    return np.array([np.diff(np.floor(reached + start)) for start in starts], dtype=np.int8)


def _estimable(problem: PartitionProblem, table: Bools, rng: np.random.Generator) -> Bools:
    """With copies of others in place of draws in which an arm cannot estimate the model, if those
    are few. Mirror images keep the probabilities level all the same."""
    if len(problem.free) < problem.groups or problem.leverage.max() < 0.1:
        return table
    sound = np.array([problem.value(draw) > -np.inf for draw in table])
    if sound.mean() > 0.5:
        table[~sound] = table[rng.choice(np.flatnonzero(sound), np.sum(~sound))]
    return table
