"""Branch and bound for an exact optimal design on a list of candidates (after Welch 1982).

The open nodes wait in a pool, lowest bound first. In each round every thread takes a few and
searches them depth first, which is called a dive. `kernel_search.py` has the work at one node.
"""

import heapq
import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from optrial.design.core.engines.candidates.compiled import compile_kernels
from optrial.design.core.engines.candidates.exchange import (
    descent_cost,
    exchange_further,
    search_once,
)
from optrial.design.core.engines.candidates.kernel_data import (
    BOUND,
    STATE,
    SYMMETRIES,
    FlatProblem,
    flatten,
    root_node,
    workspace,
)
from optrial.design.core.engines.candidates.tree.kernel_record import Record
from optrial.design.core.engines.candidates.tree.kernel_search import cutoff_below, explore
from optrial.design.core.engines.candidates.tree.recording import Recorder, blank_record
from optrial.design.core.engines.candidates.tree.symmetry import find_symmetries
from optrial.design.core.engines.tree_size import is_out_of_reach, nodes_left
from optrial.design.core.problem import DesignProblem
from optrial.design.core.result import Search
from optrial.numerics.jit import threads
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_WORKERS = 8
"""Dives in a round. It is fixed, so that the result does not depend on the number of cores."""
_DIVE_COST = 6e7
_POOL_BYTES = 400e6
_NEAR_SECONDS = 600
_RAISING_SECONDS = 2.5
_SHALLOW_DIVE = 24
_FIRST_EXCHANGE = 0.2
"""The seconds of work that the exchange gets before the tree's size is first estimated."""


class _Worker:
    """One thread's scratch space."""

    def __init__(self, flat: FlatProblem, root: Floats, symmetries: Ints, record: Record) -> None:
        self.flat = flat
        self.symmetries = symmetries
        self.record = record
        self.work = workspace(flat)
        self.stack = np.empty((int(np.clip(2e7 / root.nbytes, 16, 400)), *root.shape))
        self.order = np.arange(len(symmetries))
        self.incumbent = np.zeros(len(flat.upper), dtype=np.int64)

    def dive(
        self, nodes: list[Floats], cutoff: float, budget: int, first_number: int
    ) -> tuple[int, float, int]:
        """Search from these nodes, as `explore` does. What is left open stays on `stack`."""
        for height, node in enumerate(reversed(nodes)):
            self.stack[height] = node
        self.record.filled[:] = [0, 0, 0, 0, first_number]
        arguments = (self.work, cutoff, self.incumbent, budget, self.symmetries, self.order)
        return explore(self.flat, self.stack, len(nodes), *arguments, self.record)

    def open_nodes(self, height: int, cutoff: float) -> list[Floats]:
        """Copy the nodes that the last dive left, and that may hold a design below the cutoff."""
        # A node's symmetries are a prefix of this worker's order, which no other shares.
        kept = self.stack[:height, STATE, SYMMETRIES]
        kept[kept > 0] = np.inf
        return [node.copy() for node in self.stack[:height] if node[STATE, BOUND] < cutoff]

    def children(self, nodes: list[Floats], cutoff: float) -> list[list[Floats]]:
        """Search each node alone, and return what is left open below each."""
        return [self.open_nodes(self.dive([node], cutoff, 1, 0)[0], cutoff) for node in nodes]


class _Pool:
    """Open nodes, lowest bound first until memory runs short, and then newest first."""

    def __init__(self, root: Floats) -> None:
        self.heap: list[tuple[float, int, Floats]] = []
        self.capacity = _POOL_BYTES / root.nbytes
        self.serial = itertools.count(0, -1)
        self.frozen_bound = np.inf  # the lowest bound at the time the order changed
        self.push(root)

    def push(self, node: Floats) -> None:
        if self.frozen_bound == np.inf and len(self.heap) > self.capacity:
            self.frozen_bound = self.heap[0][0]
            self.heap = sorted((0.0, serial, old) for _, serial, old in self.heap)
        key = node[STATE, BOUND] if self.frozen_bound == np.inf else 0.0
        heapq.heappush(self.heap, (key, next(self.serial), node))

    def pop_batches(self, each: int) -> list[list[Floats]]:
        """Take up to `each` of the next nodes for every worker."""
        count = min(len(self.heap), each * _WORKERS)
        nodes = [heapq.heappop(self.heap)[2] for _ in range(count)]
        return [nodes[worker::_WORKERS] for worker in range(min(count, _WORKERS))]

    @property
    def bound(self) -> float:
        if not self.heap:
            return np.inf
        return self.heap[0][0] if self.frozen_bound == np.inf else self.frozen_bound


def branch_and_bound(
    problem: DesignProblem,
    start: Ints | None,
    rng: np.random.Generator,
    monitor: Monitor,
    known_bound: float = -np.inf,
    to_beat: float = np.inf,
    recorded: bool = False,
    most_nodes: float = np.inf,
) -> Search:
    """Improve on `start` until the best design is proven optimal, time runs out, or the monitor's
    outlook gives the proof up.

    Without a start, designs that are not better than `to_beat` count as infeasible. A `recorded`
    search that finishes has its proof, unless that is too large.
    """
    compile_kernels(monitor)
    white = problem.whitened
    symmetries = find_symmetries(white, monitor.share(0.3))
    with monitor.alarm() as halt:
        flat = flatten(white, halt)
        stopping_rules = (known_bound, to_beat, most_nodes)
        recorder = Recorder(recorded)
        search = _search(white, flat, symmetries, start, rng, monitor, recorder, *stopping_rules)
    return replace(search, proof=recorder.proof(symmetries)) if search.finished else search


def _search(
    white: DesignProblem,
    flat: FlatProblem,
    symmetries: Ints,
    start: Ints | None,
    rng: np.random.Generator,
    monitor: Monitor,
    recorder: Recorder,
    known_bound: float,
    to_beat: float,
    most_nodes: float,
) -> Search:
    shift = white.shift
    uniform = flat.upper * flat.runs / max(flat.upper.sum(), 1)
    root = root_node(flat, uniform if start is None else start.astype(float))
    root[STATE, BOUND] = known_bound - shift
    logarithmic = white.criterion.logarithmic
    incumbent = start
    ceiling = _singular_level(white)
    if to_beat < np.inf:
        ceiling = min(ceiling, cutoff_below(to_beat - shift, logarithmic))
    cutoff = ceiling if start is None else cutoff_below(white.value(start) - shift, logarithmic)
    node_cost = 30.0 * (white.candidates / 2 + len(flat.rows) + 30) * white.parameters**2
    full_budget = int(np.clip(_DIVE_COST / node_cost, 4, 2000))
    blank = partial(blank_record, flat, full_budget, len(symmetries), recorder.wanted)
    workers = [_Worker(flat, root, symmetries, blank()) for _ in range(_WORKERS)]
    numbers = itertools.count(0, full_budget)
    perturbations = int(min(_DIVE_COST / descent_cost(flat), 200))
    pool = _Pool(root)
    searched = 0
    seconds = _node_seconds(flat)
    has_exchanged = False
    has_given_up = False
    for turn in itertools.count():
        if not pool.heap or searched > most_nodes or (turn and monitor.expired):
            break
        # Short dives at first spread the tree over the workers.
        budget = min(full_budget, 20 * 2 ** min(turn, 10))
        if has_given_up or monitor.outlook.is_in_doubt:  # then it is the bound that counts
            budget = min(budget, _SHALLOW_DIVE)
        each = min(len(workers[0].stack) // 4, 1 + len(pool.heap) // (4 * _WORKERS))
        batches = pool.pop_batches(each)
        before = searched
        dives = [
            threads().submit(worker.dive, batch, cutoff, budget, next(numbers))
            for worker, batch in zip(workers, batches, strict=False)
        ]
        if turn > 10 and not has_given_up and _is_exchange_turn(turn, white.candidates):
            seed = int(rng.integers(2**31))
            warm = incumbent if rng.random() < 0.3 else None
            value, counts = threads().submit(search_once, flat, warm, perturbations, seed).result()
            if value < cutoff:
                incumbent = counts
                cutoff = cutoff_below(value, logarithmic)
        for worker, dive in zip(workers, dives, strict=False):
            height, reached, nodes = dive.result()
            recorder.add(worker.record)
            searched += nodes
            if reached < cutoff:
                incumbent = worker.incumbent.copy()
                cutoff = reached
            for node in worker.open_nodes(height, cutoff):
                pool.push(node)
        achieved = np.inf if incumbent is None else cutoff + shift
        monitor.report(achieved, min(pool.bound, cutoff) + shift)
        is_flat = pool.bound <= known_bound - shift
        if has_given_up and is_flat and (most_nodes - searched) * seconds < _RAISING_SECONDS - 0.7:
            break
        is_due = monitor.outlook.is_due_after((searched - before) * seconds)
        # Until some design is known, there would be nothing to deliver.
        if is_due and most_nodes == np.inf and (incumbent is not None or to_beat < np.inf):
            if incumbent is not None and not has_exchanged:  # a better design shrinks the tree
                has_exchanged = True
                incumbent = exchange_further(white, flat, incumbent, rng, _FIRST_EXCHANGE)
                cutoff = min(cutoff, cutoff_below(white.value(incumbent) - shift, logarithmic))
            if _gives_up(pool, workers, cutoff, seconds, monitor):
                # In a tree that is not vast, the bound still rises if the lowest nodes go first.
                has_given_up = True
                is_near = (monitor.outlook.needed or 0) < _NEAR_SECONDS and to_beat == np.inf
                most_nodes = searched + is_near * _RAISING_SECONDS / seconds - 1
    bound = min(pool.bound, cutoff)
    if incumbent is None and bound >= ceiling:
        return Search(None, np.inf, True, searched)
    return Search(incumbent, bound + shift, bound >= cutoff, searched)


def _node_seconds(flat: FlatProblem) -> float:
    """What a node adds to the search's time on the benchmarks' machine, fitted to measurements."""
    candidates, size = flat.regressors.shape
    is_determinant = flat.starts[1] == 0
    kind = 3.5 if len(flat.caps) > 1 else 1.0 if is_determinant else 1.6
    return float(kind * (2.1e-5 + 1.33e-9 * candidates * size**2))


def _gives_up(
    pool: _Pool, workers: list[_Worker], cutoff: float, node_seconds: float, monitor: Monitor
) -> bool:
    """Estimate the rest of the tree, and let the outlook judge it."""

    def children(nodes: list[Floats]) -> list[list[Floats]]:
        half = len(nodes) // 2
        halves = [nodes[:half], nodes[half:]]
        first, second = threads().map(_Worker.children, workers[:2], halves, [cutoff] * 2)
        return first + second

    open_nodes = [node for _, _, node in pool.heap if node[STATE, BOUND] < cutoff]
    estimate = partial(nodes_left, open_nodes, children, lambda node: float(node[STATE, BOUND]))
    return is_out_of_reach(estimate, node_seconds, monitor)


def _is_exchange_turn(turn: int, candidates: int) -> bool:
    """Whether to run the exchange beside the tree in this round. On large grids it always runs."""
    return candidates > 300 or turn % 4 == 0


def _singular_level(white: DesignProblem) -> float:
    """Compute a criterion value that only singular designs can exceed."""
    return white.criterion.value(np.eye(white.parameters) * np.sqrt(white.singular_trace))
