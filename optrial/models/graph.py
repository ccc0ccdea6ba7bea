"""Expression graphs: functions of a point, written as a list of elementary operations.

One graph is evaluated here with NumPy, by the compiled kernels, and in interval arithmetic. Its
derivatives are further nodes, which the chain rule adds (forward differentiation; Griewank and
Walther 2008, Evaluating Derivatives).
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.special

from optrial import limits
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.stored_names import stored_as

VARIABLE = 0
CONSTANT = 1
TABLE = 2  # tables[a + b]
ADD = 3
TIMES = 4  # 0 times anything is 0, which makes c·a + (1 − c)·b a choice and 0·log 0 a limit
DIVIDE = 5
POWER = 6
EXP = 7
LOG = 8
SIN = 9
EXPIT = 10
FLOOR = 11
MAXIMUM = 12
LESS = 13
EQUAL = 14
JUMP = 15  # the derivative of a step function: 0 at a point, unbounded across its step

CANCELLED = 4 * limits.ROUNDING
TIED = 1e-14
"""Relative tolerances, as in the expression evaluator: a sum below CANCELLED is 0, and numbers
within TIED are equal."""


def _tied(a: Floats, b: Floats) -> Bools:
    """Whether a and b are equal but for rounding. Infinity, as from x / 0, ties with no number."""
    return np.asarray((a == b) | (np.abs(a - b) < TIED * np.maximum(np.abs(a), np.abs(b))))


def _sum(a: Floats, b: Floats) -> Floats:
    total = a + b
    return np.where(np.abs(total) < CANCELLED * np.abs(a), 0.0, total)


def _product(a: Floats, b: Floats) -> Floats:
    product = a * b + 0.0  # which turns −0 into 0
    if math.isnan(product.sum()):
        return np.where((a == 0) | (b == 0), 0.0, product)
    return np.asarray(product)


POINTWISE: dict[int, Callable[[Floats, Floats], Floats]] = {
    ADD: _sum,
    TIMES: _product,
    DIVIDE: np.divide,
    POWER: np.power,
    EXP: lambda a, b: np.exp(a),
    LOG: lambda a, b: np.log(a),
    SIN: lambda a, b: np.sin(a),
    EXPIT: lambda a, b: scipy.special.expit(a),
    FLOOR: lambda a, b: np.floor(a),
    MAXIMUM: np.maximum,
    LESS: lambda a, b: ((a < b) & ~_tied(a, b)).astype(float),
    EQUAL: lambda a, b: _tied(a, b).astype(float),
    JUMP: lambda a, b: np.zeros_like(a),
}
"""Each operation on arrays. One with a single operand ignores b."""


@stored_as("Tape")
@dataclass(frozen=True)
class ExpressionGraph:
    """Functions of a point. Node i is `steps[i] = (operation, a, b)`, of the earlier nodes a and b.

    The point's variables are the first nodes. `constants` has each constant node's value, and
    `tables` has the entries that TABLE looks up.
    """

    steps: Ints
    constants: Floats
    tables: Floats

    @cached_property
    def _programs(self) -> dict[tuple[int, ...], list[tuple[int, int, int, int]]]:
        return {}

    def _program(self, nodes: Iterable[int]) -> list[tuple[int, int, int, int]]:
        """The steps (node, operation, a, b) that compute some nodes. A search asks very often."""
        key = tuple(np.asarray(nodes if isinstance(nodes, np.ndarray) else list(nodes)).tolist())
        if key not in self._programs:
            steps = self.steps[: max(key, default=-1) + 1].tolist()
            wanted = set(key)
            for node in reversed(range(len(steps))):
                if node in wanted and steps[node][0] > CONSTANT:
                    wanted.update(steps[node][1:])
            self._programs[key] = [(node, *steps[node]) for node in sorted(wanted)]
        return self._programs[key]

    def needed(self, nodes: Iterable[int]) -> Ints:
        """The given nodes and all those that they are computed from, in order."""
        return np.array([step[0] for step in self._program(nodes)], dtype=np.int64)

    def values(
        self, nodes: Sequence[int] | Ints, points: Floats, given: Mapping[int, Floats] | None = None
    ) -> Floats:
        """The nodes' values, as points × nodes. `given` sets some parameters at each point."""
        program = self._program(nodes)
        found = np.empty((len(points), len(nodes)))
        chunk = 1 + 4_000_000 // (len(program) + 1)
        with np.errstate(all="ignore"):
            for start in range(0, len(points), chunk):
                known: dict[int, Floats] = {}
                for node, operation, a, b in program:
                    if given and node in given:
                        known[node] = given[node][start : start + chunk]
                    elif operation == VARIABLE:
                        known[node] = np.ascontiguousarray(points[start : start + chunk, node])
                    elif operation == CONSTANT:
                        known[node] = np.asarray(self.constants[node])
                    elif operation == TABLE:
                        known[node] = self.tables[(known[a] + known[b]).astype(int)]
                    else:
                        known[node] = POINTWISE[operation](known[a], known[b])
                for column, node in enumerate(nodes):
                    found[start : start + chunk, column] = known[node]
        return found

    def degrees(self, groups: Bools, held: int | None = None) -> Floats:
        """Each node's degree as a polynomial in each group (a row) of variables, or infinity.

        The node `held` counts as a constant.
        """
        found = np.zeros((len(self.steps), len(groups)))
        for node, (operation, a, b) in enumerate(self.steps.tolist()):
            if node == held:
                continue
            if operation <= CONSTANT:
                found[node] = groups[:, node] if operation == VARIABLE else 0
            elif operation == ADD:
                found[node] = np.maximum(found[a], found[b])
            elif operation == TIMES:
                found[node] = found[a] + found[b]
            elif operation == DIVIDE:
                found[node] = np.where(found[b] > 0, np.inf, found[a])
            elif operation == POWER and self.constants[b] in range(1, 30):
                found[node] = found[a] * self.constants[b]
            else:
                found[node] = np.where(found[a] + found[b] > 0, np.inf, 0)
        return found


class GraphBuilder:
    """Builds an expression graph. Each method returns the number of the node that it stands for.

    An operation that occurs twice gets one node, and one on constants is worked out at once.
    """

    def __init__(self, variables: int) -> None:
        self._steps = [(VARIABLE, 0, 0)] * variables
        self._constants = [np.nan] * variables
        self._tables = [np.zeros(1)]
        self._known: dict[tuple[float, ...], int] = {}
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    @property
    def graph(self) -> ExpressionGraph:
        """The graph as it has been built so far."""
        return ExpressionGraph(
            np.array(self._steps), np.array(self._constants), np.concatenate(self._tables)
        )

    def _add(self, key: tuple[float, ...], step: tuple[int, int, int], value: float) -> int:
        if key not in self._known:
            self._known[key] = len(self._steps)
            self._steps.append(step)
            self._constants.append(value)
        return self._known[key]

    def constant(self, value: float) -> int:
        """A number."""
        return self._add((CONSTANT, float(value)), (CONSTANT, 0, 0), float(value))

    def table(self, index: int, entries: Floats) -> int:
        """The entry at the position that the node `index` gives."""
        offset = self.constant(sum(map(len, self._tables)))
        self._tables.append(np.asarray(entries, dtype=float))
        return self.apply(TABLE, index, offset)

    def apply(self, operation: int, a: int, b: int | None = None) -> int:
        """An operation on the nodes a and b, or on a alone."""
        b = a if b is None else b
        if self._steps[a][0] == self._steps[b][0] == CONSTANT:
            with np.errstate(all="ignore"):
                operands = np.asarray(self._constants[a]), np.asarray(self._constants[b])
                return self.constant(float(POINTWISE[operation](*operands)))
        if operation == TIMES and self.zero in (a, b):
            return self.zero
        neutral = self.zero if operation == ADD else self.one
        if operation in (ADD, TIMES, DIVIDE, POWER) and b == neutral:
            return a
        if operation in (ADD, TIMES) and a == neutral:
            return b
        return self._add((operation, a, b), (operation, a, b), np.nan)

    def sum(self, *nodes: int) -> int:
        """The sum of the nodes."""
        return reduce(lambda a, b: self.apply(ADD, a, b), nodes, self.zero)

    def product(self, *nodes: int) -> int:
        """The product of the nodes."""
        return reduce(lambda a, b: self.apply(TIMES, a, b), nodes, self.one)

    def scaled(self, node: int, factor: float) -> int:
        """The node times a number."""
        return self.product(self.constant(factor), node)

    def minus(self, a: int, b: int) -> int:
        """The difference a − b."""
        return self.sum(a, self.scaled(b, -1.0))

    def choice(self, test: int, yes: int, no: int) -> int:
        """`yes` where `test` is 1, and `no` where it is 0."""
        return self.sum(self.product(test, yes), self.product(self.minus(self.one, test), no))

    def cosine(self, node: int) -> int:
        """The cosine, as a shifted sine."""
        return self.apply(SIN, self.sum(node, self.constant(np.pi / 2)))

    def parameter(self, value: float) -> int:
        """A model's parameter: a number with its own node, so that it can be varied."""
        self._steps.append((ADD, self.constant(value), self.zero))
        self._constants.append(np.nan)
        return len(self._steps) - 1

    def derivatives(self, nodes: Sequence[int], by: int) -> list[int]:
        """The derivative of each node by the variable or parameter `by`."""
        slopes = {by: self.one}
        for node in self.graph.needed(nodes).tolist():
            operation, a, b = self._steps[node]
            da = slopes.get(a, self.zero)
            db = slopes.get(b, self.zero)
            if node != by and operation > CONSTANT and (da != self.zero or db != self.zero):
                slopes[node] = self._chain(node, da, db)
        return [slopes.get(node, self.zero) for node in nodes]

    def _chain(self, node: int, da: int, db: int) -> int:
        """The derivative of a node, given those of its two operands."""
        operation, a, b = self._steps[node]
        times = self.product
        if operation == ADD:
            return self.sum(da, db)
        if operation == TIMES:
            return self.sum(times(da, b), times(a, db))
        if operation == DIVIDE:
            return self.apply(DIVIDE, self.minus(da, times(node, db)), b)
        if operation == POWER:
            lowered = self.apply(POWER, a, self.minus(b, self.one))
            return self.sum(times(da, b, lowered), times(db, node, self.apply(LOG, a)))
        if operation == EXP:
            return times(da, node)
        if operation == LOG:
            return times(da, self.apply(DIVIDE, self.one, a))
        if operation == SIN:
            return times(da, self.cosine(a))
        if operation == EXPIT:
            return times(da, node, self.apply(EXPIT, self.scaled(a, -1.0)))
        if operation == MAXIMUM:
            return self.choice(self.apply(LESS, a, b), db, da)
        return self.apply(JUMP, node)
