"""Depth-first branch and bound on a stack of nodes, for a set amount of work."""

import math

from optrial.design.core.exact.kernel_box import (
    gather,
    greedy_fill,
    propagate,
    settled_excess,
    tighten,
)
from optrial.design.core.exact.kernel_branching import branch, keep_symmetries, share_limits
from optrial.design.core.exact.kernel_relaxation import relax
from optrial.design.core.kernel_algebra import exact_value, load_prior_root, rotate_in
from optrial.design.core.kernel_data import (
    BASE,
    BOUND,
    CELL,
    CELL_TOTAL,
    COUNT,
    FREE,
    GROWS,
    HIGH,
    LOW,
    ROOM,
    SHARE,
    SHRINKS,
    STATE,
    USED,
    Model,
    Work,
)
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.kernel_cholesky import copy_matrix
from optrial.numerics.linalg import Floats, Ints

MARGIN = 2e-7
"""A design must be better by this much to count, which is well inside the gap for `optimal`."""


@lean_kernel
def explore(
    model: Model,
    stack: Floats,
    height: int,
    work: Work,
    cutoff: float,
    best: Ints,
    budget: int,
    symmetries: Ints,
    order: Ints,
) -> tuple[int, float, int]:
    """Search up to `budget` nodes for designs below `cutoff`, and put the best in `best`.

    Returns the height of the stack that is left, the new cutoff, and the nodes searched.
    """
    searched = 0
    while 0 < height <= stack.shape[0] - 2 and searched < budget and not model.halt[0]:
        height -= 1
        node = stack[height]
        if node[STATE, BOUND] >= cutoff or not gather(model, node, work):
            continue
        searched += 1
        bound, filled, needed, on_log = relax(model, node, work, cutoff, 12, 0.5)
        if node[STATE, GROWS] >= 0 and _has_sibling(node, work, filled, needed):
            copy_matrix(node, stack[height + 1])
            node[COUNT, int(node[STATE, GROWS])] += 1
            node[COUNT, int(node[STATE, SHRINKS])] -= 1
            height += 1
            node = stack[height]
        if filled <= needed:
            continue
        node[STATE, GROWS] = -1
        node[STATE, BOUND] = max(node[STATE, BOUND], bound)
        keep_symmetries(node, symmetries, order)
        if filled - needed < math.inf:
            tighten(node, work, filled - needed)
        if not propagate(model, node, work):
            continue
        share_limits(node, symmetries, order)
        if _weights_cut_off(node, work):
            height += 1
            continue
        left, free = _drop_settled(node, work)
        if left <= 1 or (left == 2 and free <= 30):
            if gather(model, node, work):
                cutoff = _try_completions(model, node, work, left, cutoff, best)
        elif free > 0:
            branch(model, stack, height, work, on_log, symmetries, order)
            height += 2
    return height, cutoff, searched


@inner_kernel
def _has_sibling(node: Floats, work: Work, filled: float, needed: float) -> bool:
    """Whether moving further runs between the two halves of a split cell might still pay.

    The greedy fill is concave in the number moved, so once it is falling and too low, it stays so.
    """
    grows, shrinks = int(node[STATE, GROWS]), int(node[STATE, SHRINKS])
    room = 0.0
    for i in range(work.first[grows], work.first[grows + 1]):
        room += work.vectors[ROOM, i]
    if work.left[shrinks] < 1 or work.left[grows] + 1 > room:
        return False
    work.left[grows] += 1
    work.left[shrinks] -= 1
    shifted = greedy_fill(work)
    work.left[grows] -= 1
    work.left[shrinks] += 1
    greedy_fill(work)
    return not shifted <= min(filled, needed)


@inner_kernel
def _weights_cut_off(node: Floats, work: Work) -> bool:
    """Whether the new limits exclude so much of the relaxed solution that it is out of date."""
    moved = 0.0
    for i in range(work.sizes[FREE]):
        point, weight = work.candidate[i], work.vectors[BASE, i] + work.vectors[SHARE, i]
        if node[LOW, point] > node[HIGH, point]:
            return True
        moved += max(node[LOW, point] - weight, weight - node[HIGH, point], 0.0)
    return moved > 0.05


@inner_kernel
def _drop_settled(node: Floats, work: Work) -> tuple[int, int]:
    """Bring the columns up to date with tighter limits; count the open runs and candidates."""
    vectors, left, free = work.vectors, 0.0, 0
    for cell in range(work.sizes[CELL_TOTAL]):
        left += work.left[cell]
    for i in range(work.sizes[FREE]):
        point = work.candidate[i]
        left -= node[LOW, point] - vectors[BASE, i]
        vectors[ROOM, i] = node[HIGH, point] - node[LOW, point]
        weight = min(max(vectors[BASE, i] + vectors[SHARE, i], node[LOW, point]), node[HIGH, point])
        vectors[BASE, i], vectors[SHARE, i] = node[LOW, point], weight - node[LOW, point]
        free += vectors[ROOM, i] > 0
    return int(left), free


@inner_kernel
def _try_completions(
    model: Model, node: Floats, work: Work, left: int, cutoff: float, best: Ints
) -> float:
    """Evaluate every way to place the last two runs or fewer. Column −1 stands for no run."""
    free, spare = work.sizes[FREE], work.small[0]
    load_prior_root(model, work.base, spare)
    for i in range(work.sizes[USED] - model.prior.shape[0]):
        if work.vectors[BASE, i] > 0:
            rotate_in(work.base, model.regressors, work.candidate[i], work.vectors[BASE, i], spare)
    for one in range(0 if left > 0 else -1, free if left > 0 else 0):
        for two in range(one if left > 1 else -1, free if left > 1 else 0):
            first = work.candidate[one] if one >= 0 else -1
            second = work.candidate[two] if two >= 0 else -1
            if not _fits(model, node, work, first, second):
                continue
            copy_matrix(work.base, work.matrix)
            for point in (first, second):
                if point >= 0:
                    rotate_in(work.matrix, model.regressors, point, 1.0, spare)
            value = exact_value(model, work, cutoff)
            if value < cutoff:
                cutoff = value - MARGIN * (1.0 if model.starts[1] == 0 else value)
                for i in range(best.shape[0]):
                    best[i] = int(node[LOW, i]) + int(i == first) + int(i == second)
    return cutoff


@inner_kernel
def _fits(model: Model, node: Floats, work: Work, first: int, second: int) -> bool:
    if first >= 0 and first == second and node[HIGH, first] - node[LOW, first] < 2:
        return False
    for point in (first, second):
        if point >= 0:
            together = second >= 0 and node[CELL, first] == node[CELL, second]
            if work.left[int(node[CELL, point])] != 1 + together:
                return False
    for rule in range(model.ceilings.shape[0]):
        excess = settled_excess(model, work, rule)
        for point in (first, second):
            excess += model.sides[rule, point] if point >= 0 else 0.0
        if excess > 0:
            return False
    return True
