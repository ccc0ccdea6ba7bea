"""Best-first branch and bound, in rounds of depth-first dives on every core."""

import heapq
import itertools

import numpy as np

from optrial.design.core.compiled import compile_kernels
from optrial.design.core.exact.kernel_search import MARGIN, explore
from optrial.design.core.exact.symmetry import find_symmetries
from optrial.design.core.kernel_data import (
    BOUND,
    STATE,
    SYMMETRIES,
    Model,
    flatten,
    root_node,
    workspace,
)
from optrial.design.core.problem import DesignProblem
from optrial.design.core.results import Search
from optrial.design.core.search.exchange import descent_cost, search_once
from optrial.numerics.jit import threads
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_LANES = 8
"""Dives in a round. It is fixed, so that the result does not depend on the number of cores."""
_DIVE_COST = 6e7
_POOL_BYTES = 400e6


class _Lane:
    """One thread's scratch space."""

    def __init__(self, model: Model, root: Floats, symmetries: Ints) -> None:
        self.model, self.symmetries = model, symmetries
        self.work = workspace(model)
        self.stack = np.empty((int(np.clip(2e7 / root.nbytes, 16, 400)), *root.shape))
        self.order = np.arange(len(symmetries))
        self.best = np.zeros(len(model.upper), dtype=np.int64)

    def dive(self, nodes: list[Floats], cutoff: float, budget: int) -> tuple[int, float, int]:
        for height, node in enumerate(reversed(nodes)):
            self.stack[height] = node
        arguments = (self.work, cutoff, self.best, budget, self.symmetries, self.order)
        return explore(self.model, self.stack, len(nodes), *arguments)


class _Pool:
    """Open nodes, lowest bound first until memory runs short, and then newest first."""

    def __init__(self, root: Floats) -> None:
        self.heap: list[tuple[float, int, Floats]] = []
        self.capacity = _POOL_BYTES / root.nbytes
        self.serial = itertools.count(0, -1)
        self.buried = np.inf  # the lowest bound at the time the order changed
        self.push(root)

    def push(self, node: Floats) -> None:
        if self.buried == np.inf and len(self.heap) > self.capacity:
            self.buried = self.heap[0][0]
            self.heap = sorted((0.0, serial, old) for _, serial, old in self.heap)
        key = node[STATE, BOUND] if self.buried == np.inf else 0.0
        heapq.heappush(self.heap, (key, next(self.serial), node))

    def deal(self, each: int) -> list[list[Floats]]:
        count = min(len(self.heap), each * _LANES)
        nodes = [heapq.heappop(self.heap)[2] for _ in range(count)]
        return [nodes[lane::_LANES] for lane in range(min(count, _LANES))]

    @property
    def bound(self) -> float:
        if not self.heap:
            return np.inf
        return self.heap[0][0] if self.buried == np.inf else self.buried


def branch_and_bound(
    problem: DesignProblem,
    start: Ints | None,
    rng: np.random.Generator,
    monitor: Monitor,
    known_bound: float = -np.inf,
) -> Search:
    """Improve on `start` until the best design is proven optimal or time runs out."""
    compile_kernels(monitor)
    white = problem.whitened
    symmetries = find_symmetries(white, monitor.share(0.3))
    with monitor.alarm() as halt:
        return _search(white, flatten(white, halt), symmetries, start, rng, monitor, known_bound)


def _search(
    white: DesignProblem,
    model: Model,
    symmetries: Ints,
    start: Ints | None,
    rng: np.random.Generator,
    monitor: Monitor,
    known_bound: float,
) -> Search:
    shift = white.shift
    spread = model.upper * model.runs / max(model.upper.sum(), 1)
    root = root_node(model, spread if start is None else start.astype(float))
    root[STATE, BOUND] = known_bound - shift
    ceiling = _singular_level(white)

    def below(value: float) -> float:
        return value - MARGIN * (1.0 if white.criterion.logarithmic else value)

    best = start
    cutoff = ceiling if start is None else below(white.value(start) - shift)
    lanes = [_Lane(model, root, symmetries) for _ in range(_LANES)]
    node_cost = 30.0 * (white.candidates / 2 + len(model.rows) + 30) * white.parameters**2
    full_budget = int(np.clip(_DIVE_COST / node_cost, 4, 2000))
    kicks = int(min(_DIVE_COST / descent_cost(model), 200))
    pool, searched = _Pool(root), 0
    for turn in itertools.count():
        if not pool.heap or (turn and monitor.expired):
            break
        # Short dives at first spread the tree over the lanes.
        budget = min(full_budget, 20 * 2 ** min(turn, 10))
        hands = pool.deal(min(len(lanes[0].stack) // 4, 1 + len(pool.heap) // (4 * _LANES)))
        dives = [
            threads().submit(lane.dive, hand, cutoff, budget)
            for lane, hand in zip(lanes, hands, strict=False)
        ]
        if turn > 10 and _is_exchange_turn(turn, white.candidates):
            seed, warm = int(rng.integers(2**31)), best if rng.random() < 0.3 else None
            value, counts = threads().submit(search_once, model, warm, kicks, seed).result()
            if value < cutoff:
                best, cutoff = counts, below(value)
        for lane, dive in zip(lanes, dives, strict=False):
            height, reached, nodes = dive.result()
            searched += nodes
            if reached < cutoff:
                best, cutoff = lane.best.copy(), reached
            # A node's symmetries are a prefix of this lane's order, which no other lane shares.
            kept = lane.stack[:height, STATE, SYMMETRIES]
            kept[kept > 0] = np.inf
            for node in lane.stack[:height]:
                if node[STATE, BOUND] < cutoff:
                    pool.push(node.copy())
        monitor.report(np.inf if best is None else cutoff + shift, min(pool.bound, cutoff) + shift)
    bound = min(pool.bound, cutoff)
    if best is None and bound >= ceiling:
        return Search(None, np.inf, True, searched)
    return Search(best, bound + shift, bound >= cutoff, searched)


def _is_exchange_turn(turn: int, candidates: int) -> bool:
    """In a long search the exchange goes on beside the tree, more often on large grids."""
    return candidates > 300 or turn % 4 == 0


def _singular_level(white: DesignProblem) -> float:
    """A value that only singular designs can exceed."""
    return white.criterion.value(np.eye(white.parameters) * np.sqrt(white.singular_trace))
