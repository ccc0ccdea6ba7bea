"""Depth-first branch and bound on a stack of nodes, for a set number of nodes.

The tree branches on the candidates' counts and bounds each node by an approximate design, after
Welch (1982, Branch-and-bound search for experimental designs based on D optimality and other
criteria, Technometrics 24). docs/kernels.md follows one node through `explore`.
"""

import math

from optrial.design.core.engines.candidates.kernel_algebra import (
    exact_value,
    load_fixed_root,
    rotate_in,
)
from optrial.design.core.engines.candidates.kernel_data import (
    BASE,
    BOUND,
    CELL,
    CELL_TOTAL,
    CHILD,
    COUNT,
    FREE,
    GIVENS_ROW,
    GROWS,
    HIGH,
    LOW,
    ROOM,
    ROOT,
    SCORE,
    SETTLED_ROOT,
    SHARE,
    SHRINKS,
    STATE,
    USED,
    FlatProblem,
    Work,
)
from optrial.design.core.engines.candidates.tree.kernel_branching import (
    branch,
    keep_stabiliser,
    orbital_fixing,
)
from optrial.design.core.engines.candidates.tree.kernel_node import (
    load_node,
    maximise_score,
    propagate,
    settled_excess,
    tighten,
)
from optrial.design.core.engines.candidates.tree.kernel_record import (
    Record,
    has_room,
    note_changes,
    note_step,
    open_node,
)
from optrial.design.core.engines.candidates.tree.kernel_relaxation import relax
from optrial.design.core.proof import LISTED, NARROWED, SIBLING
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.kernel_cholesky import copy_matrix
from optrial.numerics.linalg import Floats, Ints

MARGIN = 2e-7
"""A design must be better by this much to count, which is well inside the gap for `optimal`."""


def cutoff_below(value: float, logarithmic: bool) -> float:
    """The value that a design must fall below to count as better than one worth `value`."""
    return value - MARGIN * (1.0 if logarithmic else value)


_compiled_cutoff_below = inner_kernel(cutoff_below)


@lean_kernel
def explore(
    flat: FlatProblem,
    stack: Floats,
    height: int,
    work: Work,
    cutoff: float,
    incumbent: Ints,
    budget: int,
    symmetries: Ints,
    order: Ints,
    record: Record,
) -> tuple[int, float, int]:
    """Search up to `budget` nodes for designs below `cutoff`; the best goes to `incumbent` (n).

    `stack` is depth × 6 × width with `height` open nodes, `symmetries` P × n and `order` P.
    Returns the height of the stack that is left, the new cutoff, and the nodes searched.
    """
    searched = 0
    while 0 < height <= stack.shape[0] - 2 and searched < budget and not flat.halt[0]:
        if not has_room(record, symmetries.shape[1], symmetries.shape[0]):
            break
        height -= 1
        node = stack[height]
        if node[STATE, BOUND] >= cutoff or not load_node(flat, node, work):
            continue
        searched += 1
        bound, top_score, threshold, log_weight = relax(flat, node, work, cutoff, 12, 0.5)
        open_node(record, flat, node, work)
        if node[STATE, GROWS] >= 0 and _has_sibling(node, work, top_score, threshold):
            copy_matrix(node, stack[height + 1])
            node[COUNT, int(node[STATE, GROWS])] += 1
            node[COUNT, int(node[STATE, SHRINKS])] -= 1
            node[STATE, CHILD] = SIBLING
            height += 1
            node = stack[height]
        if top_score <= threshold:
            continue
        node[STATE, GROWS] = -1
        node[STATE, BOUND] = max(node[STATE, BOUND], bound)
        keep_stabiliser(node, symmetries, order)
        # A design below the cutoff has s'x > threshold, so it loses less than the difference.
        if top_score - threshold < math.inf:
            tighten(node, work, SCORE, top_score - threshold)
        if not propagate(flat, node, work):
            continue
        orbital_fixing(node, symmetries, order, record)
        note_changes(record, node, work)
        note_step(record, NARROWED, 0.0)
        if _weights_cut_off(node, work):
            height += 1
            continue
        left, free = _drop_settled(node, work)
        if left <= 1 or (left == 2 and free <= 30):
            note_step(record, LISTED, 0.0)
            if load_node(flat, node, work):
                cutoff = _try_completions(flat, node, work, left, cutoff, incumbent)
        elif free > 0:
            branch(flat, stack, height, work, log_weight, symmetries, order, record)
            height += 2
    return height, cutoff, searched


@inner_kernel
def _has_sibling(node: Floats, work: Work, top_score: float, threshold: float) -> bool:
    """Whether moving further runs from cell SHRINKS to cell GROWS might give a better design.

    Let F(k) = max s'x with k runs moved, so F(0) = `top_score`. Neither s nor the threshold depends
    on the cells' totals, so sibling k is pruned if F(k) ≤ threshold. F is concave, as the value of
    a linear program in its right side. Hence

        F(1) ≤ min(F(0), threshold)   ⇒   F(k) ≤ threshold for every k ≥ 1.
    """
    grows = int(node[STATE, GROWS])
    shrinks = int(node[STATE, SHRINKS])
    room = 0.0
    for i in range(work.first[grows], work.first[grows + 1]):
        room += work.vectors[ROOM, i]
    if work.left[shrinks] < 1 or work.left[grows] + 1 > room:
        return False
    work.left[grows] += 1
    work.left[shrinks] -= 1
    shifted = maximise_score(work, SCORE)
    work.left[grows] -= 1
    work.left[shrinks] += 1
    maximise_score(work, SCORE)  # `tighten` needs this node's own VERTEX
    return not shifted <= min(top_score, threshold)


@inner_kernel
def _weights_cut_off(node: Floats, work: Work) -> bool:
    """Whether the new limits exclude so much of the relaxed solution that it is out of date."""
    moved = 0.0
    for i in range(work.scalars[FREE]):
        point = work.candidate[i]
        weight = work.vectors[BASE, i] + work.vectors[SHARE, i]
        if node[LOW, point] > node[HIGH, point]:
            return True
        moved += max(node[LOW, point] - weight, weight - node[HIGH, point], 0.0)
    return moved > 0.05


@inner_kernel
def _drop_settled(node: Floats, work: Work) -> tuple[int, int]:
    """Bring the columns up to date with tighter limits; count the open runs and candidates."""
    vectors = work.vectors
    left = 0.0
    free = 0
    for cell in range(work.scalars[CELL_TOTAL]):
        left += work.left[cell]
    for i in range(work.scalars[FREE]):
        point = work.candidate[i]
        left -= node[LOW, point] - vectors[BASE, i]
        vectors[ROOM, i] = node[HIGH, point] - node[LOW, point]
        weight = min(max(vectors[BASE, i] + vectors[SHARE, i], node[LOW, point]), node[HIGH, point])
        vectors[BASE, i] = node[LOW, point]
        vectors[SHARE, i] = weight - node[LOW, point]
        free += vectors[ROOM, i] > 0
    return int(left), free


@inner_kernel
def _try_completions(
    flat: FlatProblem, node: Floats, work: Work, left: int, cutoff: float, incumbent: Ints
) -> float:
    """Evaluate every way to place the last two runs or fewer, and return the new cutoff.

    A better design's counts go to `incumbent` (n). Column −1 stands for no run.
    """
    free = work.scalars[FREE]
    incoming = work.small[GIVENS_ROW]
    settled = work.matrices[SETTLED_ROOT]
    root = work.matrices[ROOT]
    load_fixed_root(flat, settled, incoming)
    for i in range(work.scalars[USED] - flat.fixed_rows.shape[0]):
        if work.vectors[BASE, i] > 0:
            rotate_in(settled, flat.regressors, work.candidate[i], work.vectors[BASE, i], incoming)
    for one in range(0 if left > 0 else -1, free if left > 0 else 0):
        for two in range(one if left > 1 else -1, free if left > 1 else 0):
            first = work.candidate[one] if one >= 0 else -1
            second = work.candidate[two] if two >= 0 else -1
            if not _fits(flat, node, work, first, second):
                continue
            copy_matrix(settled, root)
            for point in (first, second):
                if point >= 0:
                    rotate_in(root, flat.regressors, point, 1.0, incoming)
            value = exact_value(flat, work, cutoff)
            if value < cutoff:
                cutoff = _compiled_cutoff_below(value, flat.starts[1] == 0)
                for i in range(incumbent.shape[0]):
                    incumbent[i] = int(node[LOW, i]) + int(i == first) + int(i == second)
    return cutoff


@inner_kernel
def _fits(flat: FlatProblem, node: Floats, work: Work, first: int, second: int) -> bool:
    """Whether ℓ plus a run at each of two candidates (−1 for none) meets the limits on counts."""
    if first >= 0 and first == second and node[HIGH, first] - node[LOW, first] < 2:
        return False
    for point in (first, second):
        if point >= 0:
            together = second >= 0 and node[CELL, first] == node[CELL, second]
            if work.left[int(node[CELL, point])] != 1 + together:
                return False
    for constraint in range(flat.ceilings.shape[0]):
        excess = settled_excess(flat, work, constraint)
        for point in (first, second):
            excess += flat.coefficients[constraint, point] if point >= 0 else 0.0
        if excess > 0:
            return False
    return True
