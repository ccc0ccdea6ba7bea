"""Balances a table of draws by simulated annealing, without changing any unit's probabilities.

A search to a local optimum would leave few distinct draws, and pin most units to one arm if the
arms are unequal. So the cooling stops at a positive temperature, and the moves are swaps that keep
each unit's counts. See Kirkpatrick, Gelatt and Vecchi (1983), "Optimization by simulated
annealing", Science.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from optrial.assign.core.randomizers.kernel_balance import swap_pairs
from optrial.errors import NoSolutionError
from optrial.numerics.jit import compiling, threads
from optrial.numerics.linalg import Floats, Ints, one_blas_thread
from optrial.runtime.monitor import Monitor

_BATCH = 250
_SLICE = 10_000
_NOISE = 1 << 14
_VISITS_A_GROUP = 300
_MOST_VISITS = 60_000
_TEMPERATURE = 50.0
"""Over the squared number of groups. Colder draws balance better but are less diverse."""


@dataclass(frozen=True)
class BalanceTarget:
    """What every draw must meet, and what it should balance. The groups are sorted by stratum."""

    stratum: Ints
    quota: Floats
    """strata × arms. Each count is its quota, rounded down or up."""
    features: Floats
    """groups × features."""


def balance(
    target: BalanceTarget, table: Ints, matched: bool, rng: np.random.Generator, monitor: Monitor
) -> Ints:
    """Anneal a table of draws × groups, in batches.

    If `matched`, each swap is paired with its opposite in another draw. If not, the caller must add
    each draw's mirror image to keep the probabilities.
    """
    with compiling(monitor):
        _anneal(target, matched, None, (table[:1], 0), visits=0)
    count = -(-len(table) // _BATCH)
    jobs = [(table[k::count], int(rng.integers(2**63))) for k in range(count)]
    found = []
    with one_blas_thread():
        work = partial(_anneal, target, matched, None if monitor.mapper else monitor)
        for batch in (monitor.mapper or threads().map)(work, jobs):
            if monitor.stop.is_set():
                raise NoSolutionError("Interrupted before the draws were complete.")
            found.append(batch)
    return np.vstack(found)


def _anneal(
    target: BalanceTarget,
    matched: bool,
    monitor: Monitor | None,
    job: tuple[Ints, int],
    visits: int | None = None,
) -> Ints:
    """Anneal one batch. The amount of work is fixed, so the clock does not change the draws."""
    rng = np.random.default_rng(job[1])
    table = rng.permutation(job[0])  # a swap's partner is a nearby draw, which must not be alike
    draws, groups = table.shape
    count = target.quota.shape[1]
    arms = np.array(table.T, dtype=np.int8, order="C")
    stratum = np.array(target.stratum, np.int64)
    room = _room(target, arms)
    noise = rng.logistic(size=_NOISE + draws)
    scratch = np.zeros((count, count), dtype=np.int64), np.zeros((count, count))

    def run(features: Floats, heat: Floats) -> None:
        rows = np.ascontiguousarray(features, dtype=np.float32)
        shares = (target.quota / target.quota.sum(axis=1, keepdims=True))[stratum]
        sums = np.stack(
            [np.equal(arms, a).T @ rows - shares[:, a] @ rows for a in range(count)], axis=1
        )
        state = arms, sums.astype(np.float32), room, rows, stratum
        for start in range(0, max(len(heat), 1), _SLICE):
            if monitor and monitor.stop.is_set():
                return
            part = heat[start : start + _SLICE]
            pairs = _pairs(target, start, len(part), rng)
            swap_pairs(*state, pairs, part, noise, matched, np.zeros(rows.shape[1], "f"), *scratch)

    if visits == 0:
        run(target.features, np.zeros(0))
        return table
    # The first table is laid out in a pattern. A sweep of random swaps leaves about 0.6 of it, or
    # a quarter if they need no partner.
    sweeps = 3 + int(groups.bit_length() * (1.4 if matched else 0.5))
    run(target.features[:, :0], np.ones(max(groups * sweeps, 400)))
    if target.features.size:
        differing = 2 * (1 - np.sum((target.quota.sum(axis=0) / groups) ** 2))
        visits = int(min(_VISITS_A_GROUP * groups, _MOST_VISITS) / max(differing, 0.2))
        cooling = np.append(np.geomspace(10, 1, visits // 2), np.ones(visits // 2))
        run(target.features, cooling * _TEMPERATURE / groups**2)
    return arms.T


def _room(target: BalanceTarget, arms: Ints) -> Ints:
    """strata × arms × draws × 2: how far each count may fall, and how far it may rise."""
    starts = np.searchsorted(target.stratum, np.arange(len(target.quota)))
    counts = np.stack(
        [np.add.reduceat(arms == a, starts, dtype=np.int32) for a in range(target.quota.shape[1])],
        1,
    )
    low = np.floor(target.quota)[..., None]
    high = np.ceil(target.quota)[..., None]
    return np.ascontiguousarray(np.stack([counts - low, high - counts], axis=-1), dtype=np.int8)


def _pairs(target: BalanceTarget, start: int, count: int, rng: np.random.Generator) -> Ints:
    """Each group in turn, with another of its stratum, or of any if counts can be rounded."""
    groups = len(target.stratum)
    sizes = np.bincount(target.stratum)
    first = (start + np.arange(count)) % groups
    strata = target.stratum[first]
    second = (np.cumsum(sizes) - sizes)[strata] + rng.integers(sizes[strata])
    if (rounded := (target.quota % 1).max(axis=1)[target.stratum] > 0).any():
        abroad = rounded[first] & (rng.random(count) < 0.5)
        second[abroad] = rng.choice(np.flatnonzero(rounded), abroad.sum())
    return np.column_stack([first, second, rng.integers(_NOISE, size=count)])
