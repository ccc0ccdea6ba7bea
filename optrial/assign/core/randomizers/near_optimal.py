"""Draws for two arms that each nearly maximise the D-criterion, of which one is picked uniformly.

Each draw is a short tabu search from a random start, so the units' probabilities may differ.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from optrial import limits
from optrial.assign.core.grouped import FREE
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.tabu import TabuSearch, compile_search
from optrial.errors import InputError, NoSolutionError
from optrial.numerics.jit import threads
from optrial.numerics.linalg import Bools, Ints, one_blas_thread
from optrial.runtime.monitor import Monitor

_BATCH = 25


class _Job(NamedTuple):
    """The search that makes one draw."""

    seed: int
    fixed: Ints
    """The groups held fixed in this draw."""
    counts: Ints | None
    """Each stratum's count in this draw, if it was rounded at random."""
    near: Bools | None = None
    """An assignment to start near."""
    swaps: int | None = None
    """The most moves to make, unless both arms need more to estimate the model."""

    def narrowed(self, problem: TwoArmProblem) -> TwoArmProblem:
        """The problem with this draw's fixed groups and counts."""
        held = problem.with_fixed(self.fixed)
        return held if self.counts is None else held.with_treated_counts(self.counts)


def _attainable(problem: TwoArmProblem) -> float:
    """The highest `min_probability` that the limits on the counts allow."""
    low, high, least, most = problem.free_range
    sizes = problem.free_sizes
    count = max(len(problem.free), 1)
    mean = problem.free_quota
    room = np.minimum(high, sizes - low) if mean is None else np.minimum(mean, sizes - mean)
    return float(min(most / count, 1 - least / count, 0.5, *(room[sizes > 0] / sizes[sizes > 0])))


def rounded_counts(problem: TwoArmProblem, rng: np.random.Generator, start: float) -> Ints | None:
    """Counts whose mean is the quota, and whose total is its total rounded down or up.

    This is systematic sampling from `start`, which is uniform on [0, 1), on the strata in a random
    order. It gives None if there is nothing to round.
    """
    if problem.quota is None or (problem.low == problem.high).all():
        return None
    quota = np.round(problem.quota, 9)
    counts = np.floor(quota).astype(np.int64)
    order = rng.permutation(len(quota))
    reached = np.cumsum((quota - counts)[order])
    start = min(max(start, 1e-5), 1 - 1e-5)  # clear of where the sum's rounding could add one
    counts[order] += np.diff(np.floor(reached + start), prepend=0).astype(np.int64)
    return counts


def _symmetric(problem: TwoArmProblem, wave: bool) -> bool:
    """Whether swapping the free groups' arms turns a draw into one that is just as good."""
    low, high, least, most = problem.free_range
    sizes = problem.free_sizes
    if problem.free_quota is not None and not np.allclose(2 * problem.free_quota, sizes):
        return False
    return problem.symmetric or (
        wave and (low + high == sizes).all() and least + most == sizes.sum()
    )


def _search_batch(
    problem: TwoArmProblem, halt: Ints | None, jobs: list[_Job]
) -> list[Bools | None]:
    searcher = TabuSearch(problem, halt)
    found = []
    searcher.pairs = min(searcher.pairs, 2500)
    for job in jobs:
        if searcher.halt[0]:
            break
        rng = np.random.default_rng(job.seed)
        held = job.narrowed(problem)
        start = held.random(rng)
        if job.near is not None:
            scores = job.near + 0.5 * rng.random(problem.groups)
            start = held.top_scoring(scores, int(job.near.sum() - np.sum(job.fixed == 1)))
        steps = 40 + problem.groups // 4 + 4 * problem.parameters
        for most in [steps] if job.swaps is None else [job.swaps + 1, steps]:
            value, treated = searcher.run(held, start, most, 5, job.seed)
            if value > -np.inf:
                break
        found.append(treated if value > -np.inf else None)
    return found


def _search(problem: TwoArmProblem, jobs: list[_Job], monitor: Monitor) -> list[Bools | None]:
    batches = [jobs[start : start + _BATCH] for start in range(0, len(jobs), _BATCH)]
    found: list[Bools | None] = []
    mapper = monitor.mapper or threads().map
    with one_blas_thread(), Monitor(stop=monitor.stop).alarm() as halt:
        search = partial(_search_batch, problem, None if monitor.mapper else halt)
        for batch in mapper(search, batches):
            if monitor.stop.is_set():
                raise NoSolutionError("Interrupted before the draws were complete.")
            found += batch
    return found


def near_optimal_draws(
    problem: TwoArmProblem,
    count: int,
    min_probability: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
    wave: bool = False,
) -> RandomizedDesign:
    """`count` draws in which every free group has each arm with at least `min_probability`.

    Each search takes a set number of steps, so the clock does not change the draws. The searches of
    a `wave` are shorter, since a small wave has only a few local optima, and an interval needs many
    different draws.
    """
    limits.require_room_for_draws(count, len(problem.matrix))
    if min_probability is None:
        min_probability = min(0.02, _attainable(problem) / 2)
    compile_search(monitor)
    if problem.quota is None:
        problem = problem.both_arms_capped()
    mirrored = _symmetric(problem, wave)
    swaps = len(problem.free) // 8 if wave else None
    if mirrored and count % 2:
        monitor.warn(
            f"`draws` was raised to {count + 1}, so that each draw can be paired with its mirror"
            " image, in which the arms are swapped."
        )
    searches = (count + 1) // 2 if mirrored else count
    found: list[Bools] = []
    for _ in range(5):
        seeds = rng.integers(2**31, size=searches - len(found)).tolist()
        # Evenly spread starts round a lone stratum up in exactly its share of the draws.
        starts = (np.arange(len(seeds)) + 0.5) / max(len(seeds), 1)
        jobs = [
            _Job(seed, problem.fixed, rounded_counts(problem, rng, start), swaps=swaps)
            for seed, start in zip(seeds, starts, strict=True)
        ]
        results = _search(problem, jobs, monitor)
        found += [treated for treated in results if treated is not None]
    if len(found) < searches:
        raise NoSolutionError(
            "Too few assignments were found in which both arms can estimate the model. "
            "Merge rare categories, or allow a larger smaller arm."
        )
    table = np.array(found)
    if mirrored:
        table = np.vstack([table, table ^ (problem.fixed == FREE)])
    else:
        table = _lift_rare_groups(problem, table, min_probability, rng, monitor)
    distinct = len(np.unique(table, axis=0))
    if len(problem.free) and not wave and distinct < min(len(table) / 2, 200):
        monitor.warn(
            f"Only {distinct} of the draws are distinct, so confidence intervals will be only"
            " approximate."
        )
    return RandomizedDesign(table, int(rng.integers(len(table))), min_probability)


def _lift_rare_groups(
    problem: TwoArmProblem,
    table: Bools,
    least: float,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Bools:
    """Pin each group that is too rarely in an arm to that arm in some draws, and search again."""
    need = int(np.ceil(least * len(table) - 1e-9))
    if need > _attainable(problem) * len(table):
        raise InputError(
            f"`min_probability: {least:g}` cannot be met with {len(table)} draws and these counts, "
            f"which allow at most {_attainable(problem):.3g}. Lower it, or raise `draws`."
        )
    pins = np.tile(problem.fixed.astype(np.int8), (len(table), 1))
    rounded = problem.quota is not None and bool((problem.low < problem.high).any())
    for _ in range(40):
        for arm in (0, 1) if rounded else ():  # these places are taken before any is given away
            rare = problem.free[(table[:, problem.free] == arm).sum(axis=0) < need]
            pins[:, rare] = np.where(table[:, rare] == arm, arm, pins[:, rare])
        wanted = pins.copy()
        lacking = False
        load = (pins != FREE).sum(axis=1) + 0.0
        for arm in (1, 0):
            for group in problem.free[(table[:, problem.free] == arm).sum(axis=0) < need]:
                lacking = True
                has = table[:, group] == arm
                pins[has, group] = wanted[has, group] = arm
                load += has
                open_to_it = ~has & (wanted[:, group] == FREE)
                if rounded:  # a draw keeps its counts, so the arm needs a place to give
                    peers = problem.stratum == problem.stratum[group]
                    places = (table[:, peers] == arm).sum(axis=1)
                    open_to_it &= (wanted[:, peers] == arm).sum(axis=1) < places
                others = np.flatnonzero(open_to_it)
                others = others[np.argsort(load[others] + 2 * rng.random(len(others)))]
                wanted[others[: need - has.sum()], group] = arm
                load[others[: need - has.sum()]] += 1
        if not lacking:
            return table
        changed = np.flatnonzero((wanted != pins).any(axis=1))
        jobs = {
            row: _Job(
                seed=0,
                fixed=wanted[row],
                counts=problem.per_stratum(table[row]) if rounded else None,
                near=table[row],
            )
            for row in changed
        }
        rows = [row for row in changed if jobs[row].narrowed(problem).satisfiable]
        seeded = [jobs[row]._replace(seed=int(rng.integers(2**31))) for row in rows]
        for row, treated in zip(rows, _search(problem, seeded, monitor), strict=True):
            if treated is not None:
                table[row] = treated
                pins[row] = wanted[row]
    raise NoSolutionError(
        f"No draws were found that give every unit a probability of {least:g} of each arm while "
        "both arms can estimate the model. Lower `min_probability`, or raise the budget."
    )


def warn_of_cost(problem: TwoArmProblem, design: RandomizedDesign, monitor: Monitor) -> None:
    """Say how much unequal probabilities p widen the average effect's standard error.

    Its variance from noise is proportional to Σ 1 / (p (1 − p)).
    """
    if not len(problem.free):
        return
    actual = design.table[:, problem.free].mean(axis=0)
    stratum = problem.free_strata
    equal = np.bincount(stratum, actual)[stratum] / np.bincount(stratum)[stratum]
    variance, least = (np.sum(1 / np.maximum(p * (1 - p), 1e-9)) for p in (actual, equal))
    monitor.warn(
        "Under `aim: variation` the standard error of the average effect is about"
        f" {np.sqrt(variance / least):.2f} times that under `aim: average`, because the units'"
        f" probabilities of treatment range from {actual.min():.2g} to {actual.max():.2g}. These"
        " draws also differ less from each other, and do not balance similar units."
    )
