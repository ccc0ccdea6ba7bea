"""Proves the optimum of a small problem with several arms, by branch and bound.

It lists the sets of groups that each arm could have, and chooses them arm by arm. Since log det is
concave, the k arms that are left can do no better than k equal shares of the information that is
left. That bound prunes nearly every branch.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from optrial.assign.core.grouped import FREE
from optrial.assign.core.many_arms.certificate import rounding
from optrial.assign.core.problem import AssignmentProblem
from optrial.numerics.linalg import Arms, Floats, Ints, log_det_gram
from optrial.runtime.monitor import Monitor

_MOST_GROUPS = 30
_MOST_SETS = 1_000_000
_MOST_NODES = 60_000
_CHUNK = 20_000
_MARGIN = 1e-9


class _Sets(NamedTuple):
    """The sets of free groups that one arm could have, as bit masks."""

    masks: Ints
    values: Floats
    """An upper bound on each set's log-determinant."""


def enumerate_arms(problem: AssignmentProblem, best: Arms, monitor: Monitor) -> tuple[Arms, bool]:
    """The better of `best` and what enumeration finds, and whether that is proven optimal."""
    count = len(problem.free)
    low, high = problem.free_limits
    sizes = sorted({int(size) for size in (*low[-1], *high[-1])})
    if (
        count > _MOST_GROUPS
        or sum(math.comb(count, size) for size in sizes[:-1] or sizes) > _MOST_SETS
    ):
        return best, False
    tree = _Tree(problem, best, problem.value(best), monitor)
    complete = tree.search()
    return tree.best, complete


def _with_bits(count: int, size: int) -> Ints:
    """Every number below 2^count that has this many bits set."""
    found = [np.zeros(1, dtype=np.int64)] + [np.zeros(0, dtype=np.int64)] * size
    for bit in range(count):
        for k in range(size, max(size - (count - bit), 0), -1):
            found[k] = np.append(found[k], found[k - 1] | 1 << bit)
    return found[size]


@dataclass
class _Tree:
    problem: AssignmentProblem
    best: Arms
    record: float
    monitor: Monitor
    nodes: int = 0
    sets: list[_Sets] = field(default_factory=list)

    def __post_init__(self) -> None:
        problem = self.problem
        self.order = np.argsort(
            problem.free_limits[1][-1], kind="stable"
        )  # the largest gets the rest
        self.grams = problem.grams[problem.free]
        self.preassigned = [problem.grams[problem.fixed == arm].sum(axis=0) for arm in self.order]
        self.offset = problem.arms * log_det_gram(problem.matrix)
        self.ridge = rounding(problem) * np.eye(problem.parameters)
        plain = (problem.fixed == FREE).all()
        assert problem.expected_counts is not None
        quota = problem.expected_counts[:, self.order]
        self.alike = [
            plain and np.ptp(quota[:, k:], axis=1).max() == 0 for k in range(problem.arms)
        ]

    def _bits(self, masks: Ints) -> Floats:
        return np.asarray(masks[:, None] >> np.arange(len(self.grams)) & 1, dtype=float)

    def _at_most(self, grams: Floats, shares: int = 1) -> Floats:
        """An upper bound on the value of each information matrix, split equally among `shares`
        arms. The ridge covers rounding."""
        matrices = grams.reshape(-1, *self.ridge.shape) + self.ridge
        return np.asarray(shares * np.linalg.slogdet(matrices / shares)[1])

    def _promising(self, values: Floats) -> Ints:
        order = np.argsort(-values)
        return order[values[order] + self.offset > self.record + _MARGIN]

    def search(self) -> bool:
        """Improve `best` over the whole tree, and say whether the search was complete."""
        problem = self.problem
        everything = np.eye(problem.parameters).ravel()
        member = problem.free_strata[:, None] == np.arange(problem.strata)
        for level, arm in enumerate(self.order[:-1]):
            if level and self.alike[level - 1]:
                self.sets.append(self.sets[-1])
                continue
            low, high = (limit[:, arm] for limit in problem.free_limits)
            every = np.concatenate(
                [_with_bits(len(member), k) for k in range(int(low[-1]), int(high[-1]) + 1)]
            )
            parts = []
            for masks in np.array_split(every, 1 + len(every) // _CHUNK):
                if self.monitor.expired:
                    return False
                counts = (bits := self._bits(masks)) @ member
                fits = ((low[:-1] <= counts) & (counts <= high[:-1])).all(axis=1)
                information = bits[fits] @ self.grams + self.preassigned[level]
                values = self._at_most(information)
                kept = self._promising(
                    values + self._at_most(everything - information, problem.arms - 1)
                )
                parts.append((masks[fits][kept], values[kept]))
            self.sets.append(_Sets(*map(np.concatenate, zip(*parts, strict=True))))
        return self._branch([], 0.0, everything)

    def _branch(self, chosen: list[int], value: float, left: Floats) -> bool:
        level = len(chosen)
        used = sum(chosen)
        self.nodes += 1
        if self.nodes > _MOST_NODES or self.monitor.expired:
            return False
        if level == len(self.sets):
            self._consider(chosen)
            return True
        masks, values = self.sets[level]
        fits = masks & used == 0
        if self.alike[level] and used + 1 < 1 << len(self.grams):
            fits &= masks & (~used & used + 1) != 0  # of equal arms, this has the first group left
        masks = masks[fits]
        values = value + values[fits]
        rests = left - self._bits(masks) @ self.grams - self.preassigned[level]
        bounds = values + self._at_most(rests, len(self.sets) - level)
        return all(
            bounds[k] + self.offset <= self.record + _MARGIN
            or self._branch([*chosen, int(masks[k])], values[k], rests[k])
            for k in self._promising(bounds)
        )

    def _consider(self, chosen: list[int]) -> None:
        problem = self.problem
        bits = self._bits(np.array(chosen))
        arms = problem.fixed.astype(np.int8)
        arms[problem.free] = self.order[np.where(bits.any(axis=0), bits.argmax(axis=0), -1)]
        if problem.allows(arms) and (value := problem.value(arms)) > self.record:
            self.best = arms
            self.record = value
