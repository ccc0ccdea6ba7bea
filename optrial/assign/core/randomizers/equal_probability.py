"""Balanced draws in which all the groups of a stratum have the same probabilities.

Like rerandomization (Morgan and Rubin 2012, "Rerandomization to improve covariate balance in
experiments"), this picks at random among assignments with good covariate balance. They are found by
annealing, and not by rejection. For two arms the first table is a systematic sample (Madow 1949,
"On the theory of systematic sampling, II").
"""

import numpy as np

from optrial import limits
from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.randomizers.annealing import BalanceTarget, balance
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.errors import InputError
from optrial.numerics.balance import balance_features
from optrial.numerics.linalg import Bools, Floats, Ints, dense_ranks
from optrial.runtime.monitor import Monitor


def two_arm_draws(
    problem: TwoArmProblem,
    count: int,
    min_probability: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> RandomizedDesign:
    """Draws for two arms, in which each group's probability is its stratum's share treated.

    Only the free groups are balanced, since only they enter a randomization-based comparison.
    """
    limits.require_room_for_draws(count, len(problem.matrix))
    if not len(problem.free):
        return RandomizedDesign(np.tile(problem.fixed == 1, (count, 1)), 0, 0.0)
    used, stratum = np.unique(problem.free_strata, return_inverse=True)
    sizes = np.bincount(stratum)
    treated = np.round(_free_quota(problem)[used], 9)
    least = float((np.minimum(treated, sizes - treated) / sizes).min())
    _require_probability(least, count, min_probability, monitor)
    mirrored = bool((2 * treated == sizes).all())
    if mirrored and count % 2:
        monitor.warn(
            f"`draws` was raised to {count + 1}, so that each draw can be paired with its mirror"
            " image, in which the arms are swapped."
        )
    order = np.lexsort((rng.random(len(stratum)), stratum))
    groups = problem.free[order]
    quota = np.column_stack([sizes - treated, treated])
    target = BalanceTarget(
        stratum[order], quota, _group_features(problem.matrix, problem.group, groups)
    )

    def drawn(count: int) -> Bools:
        start = _systematic((treated / sizes)[target.stratum], count)
        table = np.tile(problem.fixed == 1, (count, 1))
        table[:, groups] = balance(target, start, not mirrored, rng, monitor)
        return table

    table = drawn((count + 1) // 2 if mirrored else count)
    if mirrored:
        table = _estimable(problem, table, rng)
        table = np.vstack([table, table ^ (problem.fixed == FREE)])
    floor = np.floor(least * len(table) + 1e-9) / len(table)
    return RandomizedDesign(table, int(rng.integers(len(table))), float(floor))


def draws_in_ratios(
    problem: AssignmentProblem, count: int, rng: np.random.Generator, monitor: Monitor
) -> RandomizedDesign:
    """Draws for any number of arms, in which each group's probabilities are in the arms' ratios."""
    limits.require_room_for_draws(count, len(problem.matrix))
    assert problem.ratios is not None
    period = int(problem.ratios.sum())
    if count % period and (period > 4 or count < 100):  # otherwise it is off by 1 / draws at most
        count += -count % period
        monitor.warn(
            f"`draws` was raised to {count}, so that every unit's probabilities equal the arms'"
            " shares exactly."
        )
    table = np.tile(problem.fixed.astype(np.int8), (count, 1))
    if len(problem.free):
        stratum = dense_ranks(problem.free_strata)
        order = np.argsort(stratum, kind="stable")
        groups = problem.free[order]
        features = _group_features(problem.matrix, problem.group, groups)
        quota = np.round(np.outer(np.bincount(stratum), problem.ratios) / period, 6).astype(float)
        target = BalanceTarget(stratum[order], quota, features)
        rounds = range(-(-count // period))
        rotation = problem.rotation[:, order]
        start = np.vstack([rotation[:, _reshuffled(target.stratum, rng)] for _ in rounds])[:count]
        table[:, groups] = balance(target, start, True, rng, monitor)
    least = problem.ratios.min() * (count // period) / count
    return RandomizedDesign(table, int(rng.integers(count)), float(least))


def _reshuffled(stratum: Ints, rng: np.random.Generator) -> Ints:
    """A permutation that keeps the strata together, and exchanges those of equal size. Swaps in
    pairs could not undo the rotation's pattern, in which two groups may never trade arms."""
    sizes = np.bincount(stratum)
    keys = rng.random(len(stratum)), rng.random(len(sizes))[stratum], sizes[stratum]
    places = np.empty(len(stratum), dtype=np.int64)
    places[np.argsort(sizes[stratum], kind="stable")] = np.lexsort(keys)
    return places


def _free_quota(problem: TwoArmProblem) -> Floats:
    """Each stratum's expected number of treated free groups. Without a share or a count, the arms
    are as equal as the limits allow."""
    low, high, least, most = problem.free_range
    if problem.free_quota is not None:
        return np.clip(problem.free_quota, low, high)
    if len(low) > 1:
        return low.astype(float)
    return np.array([np.clip(len(problem.free) / 2, least, most)], dtype=float)


def _require_probability(least: float, count: int, wanted: float | None, monitor: Monitor) -> None:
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


def _group_features(matrix: Floats, group: Ints, chosen: Ints) -> Floats:
    """The features to balance, summed within each chosen group, in that order. Clusters also
    balance their sizes."""
    place = np.full(group.max() + 1, -1)
    place[chosen] = np.arange(len(chosen))
    units = np.flatnonzero(place[group] >= 0)
    features = balance_features(matrix[units])
    owner = place[group[units]]
    totals = np.zeros((len(chosen), features.shape[1]))
    np.add.at(totals, owner, features)
    if len(units) == len(chosen):
        return totals
    sizes = np.bincount(owner) - len(units) / len(chosen)
    totals *= np.linalg.norm(features) / (np.linalg.norm(totals) or 1.0)
    return np.column_stack([totals, sizes / (np.linalg.norm(sizes) or 1.0)])


def _systematic(shares: Floats, count: int) -> Ints:
    """draws × groups. Any run of groups has its sum of shares, rounded down or up, in each draw,
    and each group has `count` times its share, rounded down or up, over the draws."""
    reached = np.round(np.append(0, np.cumsum(shares, dtype=np.longdouble)), 7).astype(float)
    starts = (np.arange(count) + 0.4871) / count
    return np.array([np.diff(np.floor(reached + start)) for start in starts], dtype=np.int8)


def _estimable(problem: TwoArmProblem, table: Bools, rng: np.random.Generator) -> Bools:
    """The table with each singular draw replaced by a copy of another, if fewer than half are.

    The mirror images that are added afterwards keep every probability at one half.
    """
    if len(problem.free) < problem.groups or problem.leverage.max() < 0.1:
        return table
    sound = np.array([problem.value(draw) > -np.inf for draw in table])
    if sound.mean() > 0.5:
        table[~sound] = table[rng.choice(np.flatnonzero(sound), np.sum(~sound))]
    return table
