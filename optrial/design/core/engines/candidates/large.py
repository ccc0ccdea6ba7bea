"""Long lists of candidates: exchange on subsets, then branch and bound on a few
promising points."""

import numpy as np

from optrial.design.core.certificate.tangent import dual_bound_at
from optrial.design.core.engines.candidates.exchange import descent_cost, exchange, search_once
from optrial.design.core.engines.candidates.kernel_data import flatten
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.candidates.working_set import WorkingSet
from optrial.design.core.problem import DesignProblem
from optrial.design.core.result import Approximate, Search
from optrial.numerics.linalg import Ints
from optrial.runtime.monitor import Monitor

LARGE = 10_000
"""Above this many candidates the proof covers only the approximate design's support."""


def _embed(subset: WorkingSet, counts: Ints | None) -> Ints | None:
    """Turn counts on a working set into counts on all the candidates."""
    if counts is None:
        return None
    full = np.zeros(subset.white.candidates, dtype=np.int64)
    full[subset.candidates] = counts
    return full


def exchange_on_subsets(
    white: DesignProblem,
    rng: np.random.Generator,
    monitor: Monitor,
    best: Ints | None = None,
    approximate: Approximate | None = None,
) -> Ints | None:
    """Run the exchange on a random subset of the candidates, and return the best design found.

    Given the `approximate` design, it goes on with new subsets, drawn from that design's support
    and the points of high sensitivity, until three in a row bring no improvement.
    """
    subset = WorkingSet(white, rng, 3000)
    idle = 0
    support = np.zeros(0, dtype=np.int64) if approximate is None else approximate.support
    support = support if len(support) < LARGE else support[:0]
    while idle < 3:
        if best is not None:
            root = white.softened_root(best)
            subset.keep(np.union1d(support, np.flatnonzero(best)))
            rows = white.criterion.rows[: None if white.criterion.size == 1 else 0]
            subset.add_best(dual_bound_at(white, root, rows).scores)
            subset.add_worst_terms(root)
        subset.add(support)
        start = None if best is None else best[subset.candidates]
        inner = monitor.share(1.0, silent=True)
        found = _embed(subset, exchange(subset.problem(), rng, inner, start, patience=1))
        idle += 1
        if white.value(found) < white.value(best) - 1e-7 * abs(white.value(found)):
            best = found
            idle = 0
        elif found is not None:
            subset.add_worst_terms(white.softened_root(found))
        monitor.report(white.value(best), -np.inf if approximate is None else approximate.bound)
        if approximate is None or monitor.expired:
            return best
    with monitor.alarm() as halt:
        flat = flatten(white, halt)
        if best is not None and descent_cost(flat) < 5e9:
            best = min(best, search_once(flat, best, 0, 0)[1], key=white.value)
    return best


def search_support(
    white: DesignProblem,
    best: Ints | None,
    approximate: Approximate,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Search, int]:
    """Run branch and bound on the approximate design's support and the points of `best`.

    Returns the search and the number of those points.

    `finished` refers to those points; the bound is the approximate design's, for the whole space.
    """
    subset = WorkingSet(white, rng, 200)
    support = approximate.support
    subset.candidates = support if len(support) < LARGE else subset.core
    subset.add(subset.core if best is None else np.flatnonzero(best))
    while True:
        part = subset.problem()
        start = None if best is None else best[subset.candidates]
        search = branch_and_bound(part, start, rng, monitor.share(1.0, silent=True))
        found = _embed(subset, search.counts)
        best = min(best, found, key=white.value)
        monitor.report(white.value(best), approximate.bound)
        # Blocks of the criterion outside the working set may be the worst ones for this design.
        exact = found is None or white.value(found) <= part.value(search.counts) + 1e-9
        if found is None or exact or monitor.expired:
            done = search.finished and exact
            return Search(best, approximate.bound, done, search.nodes), part.candidates
        subset.add_worst_terms(white.softened_root(found))
