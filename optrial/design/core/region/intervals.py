"""Enclosing the values of an expression graph over boxes, by interval arithmetic.

The rules are those of Moore (1966, Interval Analysis).
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.special

from optrial.models import graph as op
from optrial.models.graph import ExpressionGraph
from optrial.numerics.linalg import Floats, Ints

Interval = tuple[Floats, Floats]


def _times(a: Interval, b: Interval) -> Interval:
    corners = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    low = np.minimum(np.minimum(*corners[:2]), np.minimum(*corners[2:]))
    return low, np.maximum(np.maximum(*corners[:2]), np.maximum(*corners[2:]))


def _reciprocal(a: Interval) -> Interval:
    crosses = (a[0] < 0) & (a[1] > 0)
    low = np.where(crosses | (a[1] == 0), -np.inf, 1 / a[1])
    return low, np.where(crosses | (a[0] == 0), np.inf, 1 / a[0])


def _power(a: Interval, b: Interval) -> Interval:
    if b[0].ndim == 0 and b[0] == b[1] and b[0] % 1 == 0:
        first = a[0] ** abs(b[0])
        last = a[1] ** abs(b[0])
        dips = (b[0] % 2 == 0) & (b[0] != 0) & (a[0] < 0) & (a[1] > 0)
        raised = np.where(dips, 0.0, np.minimum(first, last)), np.maximum(first, last)
        return raised if b[0] >= 0 else _reciprocal(raised)
    # A negative base has a power only if the exponent is whole.
    unknown = (a[0] < 0) & (np.floor(b[1]) >= b[0])
    corners = np.array(np.broadcast_arrays(*(np.maximum(x, 0) ** y for x in a for y in b)))
    return np.where(unknown, -np.inf, corners.min(0)), np.where(unknown, np.inf, corners.max(0))


def _sine(a: Interval) -> Interval:
    def reaches(angle: float) -> Floats:
        return np.asarray(np.floor((a[1] - angle) / (2 * np.pi)) >= (a[0] - angle) / (2 * np.pi))

    first = np.sin(a[0])
    last = np.sin(a[1])
    low = np.where(reaches(-np.pi / 2), -1.0, np.minimum(first, last))
    return low, np.where(reaches(np.pi / 2), 1.0, np.maximum(first, last))


def _step(operation: int, a: Interval, b: Interval) -> Interval:
    less = op.POINTWISE[op.LESS]
    match operation:
        case op.ADD:
            return op.POINTWISE[op.ADD](a[0], b[0]), op.POINTWISE[op.ADD](a[1], b[1])
        case op.TIMES:
            return _times(a, b)
        case op.DIVIDE:
            if b[0].ndim == 0:
                return np.minimum(a[0] / b[0], a[1] / b[0]), np.maximum(a[0] / b[0], a[1] / b[0])
            return _times(a, _reciprocal(b))
        case op.POWER:
            return _power(a, b)
        case op.EXP:
            return np.exp(a[0]), np.exp(a[1])
        case op.LOG:
            return np.log(np.maximum(a[0], 0)), np.log(np.maximum(a[1], 0))
        case op.SIN:
            return _sine(a)
        case op.EXPIT:
            return scipy.special.expit(a[0]), scipy.special.expit(a[1])
        case op.FLOOR:
            return np.floor(a[0]), np.floor(a[1])
        case op.MAXIMUM:
            return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])
        case op.LESS:
            # A range comes as near to a strict inequality as one likes, ties or not.
            ranged = (a[0] < a[1]) | (b[0] < b[1])
            return less(a[1], b[0]), np.where(ranged, a[0] < b[1], less(a[0], b[1]))
        case op.EQUAL:
            apart = np.maximum(less(a[1], b[0]), less(b[1], a[0]))
            return (1 - apart) * (a[0] == a[1]) * (b[0] == b[1]), 1 - apart
    moves = np.where(a[0] == a[1], 0.0, np.inf)
    return -moves, moves


def _vanishing_logarithm(
    graph: ExpressionGraph, known: Mapping[int, Interval], a: int, b: int
) -> Interval | None:
    """Enclose the product of nodes a and b if it is zʰ·log z with h > 0, or else return None.

    That product is finite down to z = 0, though the logarithm is not. It arises as the derivative
    of a Hill curve by its exponent.
    """
    operation, base, _ = graph.steps[b].tolist()
    if operation != op.LOG:
        return None
    if a == base:
        power = np.asarray(1.0)
    elif graph.steps[a, :2].tolist() == [op.POWER, base]:
        power, highest = known[int(graph.steps[a, 2])]
        if (power != highest).any() or (power <= 0).any():
            return None
    else:
        return None
    low, high = (np.maximum(end, 0) for end in known[base])
    valley = np.clip(np.exp(-1 / power), low, high)
    first, last, least = (scipy.special.xlogy(z**power, z) for z in (low, high, valley))
    return least, np.maximum(first, last)


def enclose(
    graph: ExpressionGraph,
    nodes: Sequence[int] | Ints,
    low: Floats,
    high: Floats,
    given: Mapping[int, Floats] | None = None,
) -> Interval:
    """Compute the least and greatest values (each boxes × nodes) that `nodes` can take in each box.

    `given` fixes the values of some nodes, such as the parameters. A variable that indexes a table
    must not vary within a box. Rounding is not directed, so the caller adds a margin.
    """
    known: dict[int, Interval] = {}
    with np.errstate(all="ignore"):
        for node in graph.needed(nodes).tolist():
            operation, a, b = graph.steps[node].tolist()
            if given and node in given:
                known[node] = given[node], given[node]
            elif operation == op.VARIABLE:
                known[node] = low[:, node], high[:, node]
            elif operation == op.CONSTANT:
                known[node] = (np.asarray(graph.constants[node]),) * 2
            elif operation == op.TABLE:
                known[node] = (graph.tables[(known[a][0] + known[b][0]).astype(int)],) * 2
            else:
                exact = _vanishing_logarithm(graph, known, a, b) if operation == op.TIMES else None
                least, most = exact or _step(operation, known[a], known[b])
                known[node] = np.fmax(least, -np.inf), np.fmin(most, np.inf)
    ends = np.empty((2, len(nodes), len(low)))
    for column, node in enumerate(nodes):
        ends[0, column], ends[1, column] = known[node]
    return ends[0].T, ends[1].T
