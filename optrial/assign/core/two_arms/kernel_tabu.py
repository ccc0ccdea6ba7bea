"""The compiled tabu search, over swaps of two groups and moves of one.

It takes a set number of steps, unless it is halted. The method is Glover's (1989), "Tabu search,
part I", and a swap's gain comes from the matrix determinant lemma.
"""

import math
from typing import NamedTuple

import numpy as np

from optrial.numerics.jit import inner_kernel, kernel
from optrial.numerics.kernel_cholesky import add_outer, copy_matrix, invert
from optrial.numerics.linalg import Floats, Ints

_TIE = 1 + 1e-10
"""Moves this close count as equal, so that rounding cannot decide between twin units."""
_RIDGE = 1e-7


class ProblemArrays(NamedTuple):
    """The rows of U sorted by group, where each group starts, and the limits on the counts."""

    basis: Floats
    starts: Ints
    stratum: Ints
    low: Ints
    high: Ints
    least: int
    most: int


class Effort(NamedTuple):
    """How long and how widely one search runs."""

    steps: int
    patience: int  # steps without a new best after which the search ends
    pairs: int  # about how many swaps a step weighs
    tenure: int  # about how many steps a group stays put after it moves
    halt: Ints  # one number, which another thread sets to end the search


@kernel
def tabu(arrays: ProblemArrays, free: Ints, best: Ints, effort: Effort, seed: int) -> float:
    """Improve the assignment `best` in place, moving only `free` groups; return its value in U."""
    steps, patience, pairs, tenure, halt = effort
    np.random.seed(seed)
    basis = arrays.basis
    size = arrays.basis.shape[1]
    groups = len(arrays.stratum)
    arm = np.empty(groups, np.int64)
    banned = np.empty(groups, np.int64)
    counts = np.empty(len(arrays.low) + 1, np.int64)
    sizes = np.empty(4, np.int64)
    information = np.empty((4, size, size))
    inverses = np.empty((3, size, size))
    information[:] = inverses[:] = 0.0
    banned[:] = counts[:] = sizes[:] = 0
    for group in range(groups):
        arm[group] = best[group]
        counts[arrays.stratum[group]] += arm[group]
        counts[-1] += arm[group]
        _add_group(arrays, information[arm[group]], group, 1.0)
    for group in free:
        sizes[arm[group]] += 1
    lists = np.empty((2, 1024), np.int64)
    buffers = np.empty((2, pairs + 2050))
    record = -math.inf
    since = 0
    unsaved = False
    move = np.empty(2, np.int64)
    for step in range(1, steps + 1):
        ridge = 0.0
        value = _value(information, inverses, ridge)
        if value == -math.inf:  # with a ridge, every rank gained is a large improvement
            ridge = _RIDGE
            value = _value(information, inverses, ridge)
        elif value > record + 1e-10:
            record = value
            since = step
            unsaved = True
        if step == steps or halt[0] or (step - since > patience and record > -math.inf):
            break
        _sample(arrays, free, arm, sizes, pairs, lists)
        shape = (sizes[3] + 1, sizes[2] + 1)
        gains = buffers[0, : shape[0] * shape[1]].reshape(shape)
        if len(basis) == groups:
            _unit_gains(basis, inverses, lists, gains, buffers[1, : gains.size].reshape(shape))
        else:
            _group_gains(arrays, information, inverses[2], lists, gains, value, ridge)
        aspiration = math.exp(min(record - value, 50.0)) * _TIE if ridge == 0.0 else math.inf
        gain = _choose(arrays, gains, lists, counts, banned, step, aspiration, move)
        if unsaved and gain <= 1 + 1e-9:  # copy only when about to leave a peak
            for group in range(groups):
                best[group] = arm[group]
            unsaved = False
        for position in range(2):
            group = int(move[position])
            if group >= 0:
                _add_group(arrays, information[arm[group]], group, -1.0)
                sizes[arm[group]] -= 1
                arm[group] = 1 - arm[group]
                sizes[arm[group]] += 1
                _add_group(arrays, information[arm[group]], group, 1.0)
                counts[arrays.stratum[group]] += 2 * arm[group] - 1
                counts[-1] += 2 * arm[group] - 1
                room = sizes[arm[group]]
                stay = min(tenure * (4 if room > 2 * sizes[1 - arm[group]] else 1), room // 3)
                banned[group] = step + 1 + stay // 2 + int(np.random.random() * (stay + 1))
    if unsaved:
        for group in range(groups):
            best[group] = arm[group]
    return record


@inner_kernel
def _add_group(arrays: ProblemArrays, matrix: Floats, group: int, sign: float) -> None:
    for row in range(arrays.starts[group], arrays.starts[group + 1]):
        add_outer(matrix, arrays.basis, row, sign)


@inner_kernel
def _value(information: Floats, inverses: Floats, ridge: float) -> float:
    value = 0.0
    for side in range(2):
        copy_matrix(information[side], information[2])
        value -= invert(information[2], inverses[side], ridge)
    return value


@inner_kernel
def _sample(
    arrays: ProblemArrays, free: Ints, arm: Ints, sizes: Ints, pairs: int, lists: Ints
) -> None:
    """List a stretch of each arm's free groups; with strata the same stretch, so that they meet."""
    start = int(np.random.random() * len(free))
    for side in range(2):
        other = max(min(sizes[1 - side], int(math.sqrt(pairs))), 1)
        wanted = min(sizes[side], pairs // other, lists.shape[1])
        found = 0
        wanted = min(wanted, pairs // max(sizes[2], 1)) if side else wanted
        if len(arrays.low) == 1:
            start = int(np.random.random() * len(free))
        position = start
        while found < wanted:
            if arm[free[position]] == side:
                lists[side, found] = free[position]
                found += 1
            position = position + 1 if position + 1 < len(free) else 0
        sizes[2 + side] = found


@kernel
def _unit_gains(basis: Floats, inverses: Floats, lists: Ints, gains: Floats, cross: Floats) -> None:
    """The factor on both determinants for each swap. The last row and column are single flips."""
    size = basis.shape[1]
    treated = gains.shape[0]
    control = gains.shape[1]
    rows = np.empty((treated + control, size))
    leverage = np.empty((2, treated + control))
    for k in range(len(rows)):
        blank = k == treated - 1 or k == len(rows) - 1  # a row of zeros makes a swap a flip
        unit = 0 if blank else lists[1, k] if k < treated else lists[0, k - treated]
        for a in range(size):
            rows[k, a] = 0.0 if blank else basis[unit, a]
    for side in range(2):
        scaled = np.dot(rows, inverses[side].T)
        np.dot(scaled[:treated], scaled[treated:].T, cross if side else gains)
        for k in range(len(rows)):
            total = 0.0
            for a in range(size):
                total += scaled[k, a] * scaled[k, a]
            leverage[side, k] = total
    in_control = leverage[0, treated:]
    in_treated = leverage[1, treated:]
    for i in range(treated):
        joins = 1.0 + leverage[0, i]
        leaves = 1.0 - leverage[1, i]
        for j in range(control):
            first = joins * (1.0 - in_control[j]) + gains[i, j] * gains[i, j]
            gains[i, j] = first * (leaves * (1.0 + in_treated[j]) + cross[i, j] * cross[i, j])


@inner_kernel
def _group_gains(
    arrays: ProblemArrays,
    information: Floats,
    inverse: Floats,
    lists: Ints,
    gains: Floats,
    value: float,
    ridge: float,
) -> None:
    """The same for clusters, whose moves have no closed form."""
    treated = gains.shape[0] - 1
    control = gains.shape[1] - 1
    for i in range(treated + 1):
        gains[i, :] = 1.0
        for side in range(2):
            copy_matrix(information[side], information[3])
            if i < treated:
                _add_group(arrays, information[3], lists[1, i], 1.0 - 2.0 * side)
            for j in range(control + 1):
                copy_matrix(information[3], information[2])
                if j < control:
                    _add_group(arrays, information[2], lists[0, j], 2.0 * side - 1.0)
                gains[i, j] *= math.exp(-invert(information[2], inverse, ridge) - value / 2)


@inner_kernel
def _choose(
    arrays: ProblemArrays,
    gains: Floats,
    lists: Ints,
    counts: Ints,
    banned: Ints,
    step: int,
    aspiration: float,
    move: Ints,
) -> float:
    """Put the best allowed move in `move` (−1 for no group) and return its gain."""
    treated = gains.shape[0] - 1
    control = gains.shape[1] - 1
    top = 1e-8
    move[0] = -1
    move[1] = -1
    for i in range(treated + 1):
        leaving = lists[1, i] if i < treated else -1
        better = 0
        for j in range(control + 1):  # this pass vectorises, and most rows end with it
            better += gains[i, j] > top
        for j in range(control + 1 if better else 0):
            if not gains[i, j] > top:
                continue
            joining = lists[0, j] if j < control else -1
            loses = arrays.stratum[leaving] if leaving >= 0 else -1
            takes = arrays.stratum[joining] if joining >= 0 else -1
            total = counts[-1] + int(joining >= 0) - int(leaving >= 0)
            if leaving == joining or not arrays.least <= total <= arrays.most:
                continue
            if loses != takes and loses >= 0 and counts[loses] <= arrays.low[loses]:
                continue
            if loses != takes and takes >= 0 and counts[takes] >= arrays.high[takes]:
                continue
            held = leaving >= 0 and banned[leaving] > step
            if (held or (joining >= 0 and banned[joining] > step)) and gains[i, j] <= aspiration:
                continue
            top = gains[i, j] * _TIE
            move[0] = leaving
            move[1] = joining
    return top
