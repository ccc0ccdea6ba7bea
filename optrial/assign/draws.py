"""A randomized design: many near-optimal assignments, of which one is picked uniformly."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from optrial import limits
from optrial.assign.problem import FREE, PartitionProblem
from optrial.assign.search import Searcher, compile_search
from optrial.assign.solve import Partition
from optrial.errors import InputError, NoSolutionError
from optrial.jit import threads
from optrial.linalg import Bools, Ints, one_blas_thread
from optrial.monitor import Monitor

_BATCH = 25
_Job = tuple[int, Ints, Bools | None]
"""A seed, the groups held fixed in this draw, and an assignment to start near."""


@dataclass(frozen=True)
class Randomized:
    """The draws (draws × groups), and the one that was picked."""

    table: Bools
    picked: int
    min_probability: float

    def realised(self, problem: PartitionProblem, best: Partition) -> Partition:
        treated = self.table[self.picked]
        return replace(best, treated=treated, value=problem.value(treated))


def _attainable(problem: PartitionProblem) -> float:
    low, high, least, most = problem.open_range
    sizes, count = problem.tally(problem.fixed == FREE), max(len(problem.free), 1)
    shares = np.minimum(high, sizes - low)[sizes > 0] / sizes[sizes > 0]
    return float(min(most / count, 1 - least / count, 0.5, *shares))


def _search_batch(problem: PartitionProblem, jobs: list[_Job]) -> list[Bools | None]:
    searcher, found = Searcher(problem), []
    searcher.pairs = min(searcher.pairs, 2500)
    for seed, fixed, near in jobs:
        rng, held = np.random.default_rng(seed), problem.with_fixed(fixed)
        start = held.random(rng)
        if near is not None:
            scores = near + 0.5 * rng.random(problem.groups)
            start = held.top_scoring(scores, int(near.sum() - np.sum(fixed == 1)))
        value, treated = searcher.run(
            held, start, 40 + problem.groups // 4 + 4 * problem.parameters, 5, seed
        )
        found.append(treated if value > -np.inf else None)
    return found


def _search(problem: PartitionProblem, jobs: list[_Job], monitor: Monitor) -> list[Bools | None]:
    batches = [jobs[start : start + _BATCH] for start in range(0, len(jobs), _BATCH)]
    found: list[Bools | None] = []
    mapper = monitor.mapper or threads().map
    with one_blas_thread():
        results: Iterable[list[Bools | None]] = mapper(partial(_search_batch, problem), batches)
        for batch in results:
            if monitor.stop.is_set():
                raise NoSolutionError("Interrupted before the draws were complete.")
            found += batch
    return found


def randomize(
    problem: PartitionProblem,
    count: int,
    min_probability: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Randomized:
    """The work is counted in steps and ignores the clock, so a seed gives the same draws
    anywhere."""
    limits.require_within(
        count * len(problem.matrix), limits.DRAW_CELLS, "draws × units", "Use fewer draws."
    )
    if min_probability is None:
        min_probability = min(0.02, _attainable(problem) / 2)
    compile_search(monitor)
    problem = problem.both_arms_capped()
    if problem.mirrored and count % 2:
        monitor.warn(f"`draws` was raised to {count + 1}, so that each has its mirror image.")
    searches = (count + 1) // 2 if problem.mirrored else count
    found: list[Bools] = []
    for _ in range(5):
        seeds = rng.integers(2**31, size=searches - len(found)).tolist()
        results = _search(problem, [(seed, problem.fixed, None) for seed in seeds], monitor)
        found += [treated for treated in results if treated is not None]
    if len(found) < searches:
        raise NoSolutionError(
            "Too few assignments were found in which both arms can estimate the model. "
            "Merge rare categories, or allow a larger smaller arm."
        )
    table = np.array(found)
    if problem.mirrored:
        table = np.vstack([table, ~table])
    else:
        table = _lift_rare_groups(problem, table, min_probability, rng, monitor)
    if len(problem.free) and (distinct := len(np.unique(table, axis=0))) < min(len(table) / 2, 200):
        monitor.warn(
            f"Only {distinct} of the draws are distinct, so intervals based on them will be rough."
        )
    return Randomized(table, int(rng.integers(len(table))), min_probability)


def _lift_rare_groups(
    problem: PartitionProblem,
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
    for _ in range(40):
        wanted, lacking = pins.copy(), False
        load = (pins != FREE).sum(axis=1) + 0.0
        for arm in (1, 0):
            for group in problem.free[(table[:, problem.free] == arm).sum(axis=0) < need]:
                lacking, has = True, table[:, group] == arm
                pins[has, group] = wanted[has, group] = arm
                load += has
                others = np.flatnonzero(~has & (wanted[:, group] == FREE))
                others = others[np.argsort(load[others] + 2 * rng.random(len(others)))]
                wanted[others[: need - has.sum()], group] = arm
                load[others[: need - has.sum()]] += 1
        if not lacking:
            return table
        changed = np.flatnonzero((wanted != pins).any(axis=1))
        rows = [row for row in changed if problem.with_fixed(wanted[row]).satisfiable]
        jobs: list[_Job] = [(int(rng.integers(2**31)), wanted[row], table[row]) for row in rows]
        for row, treated in zip(rows, _search(problem, jobs, monitor), strict=True):
            if treated is not None:
                table[row], pins[row] = treated, wanted[row]
    raise NoSolutionError(
        f"No draws were found that give every unit a probability of {least:g} of each arm while "
        "both arms can estimate the model. Lower `min_probability`, or raise the budget."
    )
