"""The set of designs in a node: keeping it consistent, and maximising a linear score over it."""

import math

from optrial.design.core.kernel_data import (
    BASE,
    CELL,
    CELL_TOTAL,
    CELLS,
    COUNT,
    FILL,
    FREE,
    HIGH,
    LOW,
    ROOM,
    SCORE,
    SHARE,
    STATE,
    USED,
    WEIGHT,
    Model,
    Work,
)
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.linalg import Floats


@lean_kernel
def gather(model: Model, node: Floats, work: Work) -> bool:
    """Lay the node out as columns: free candidates by cell, then the runs that are settled.

    SHARE is a free column's weight above its lower limit BASE, moved to fit the cell's count.
    Returns False if no design fits.
    """
    candidates, size = model.regressors.shape
    cells, vectors = int(node[STATE, CELLS]), work.vectors
    for cell in range(cells + 2):
        work.first[cell] = 0
    for cell in range(cells):
        work.left[cell] = node[COUNT, cell]
    for i in range(candidates):
        if node[HIGH, i] < node[LOW, i]:
            return False
        work.left[int(node[CELL, i])] -= node[LOW, i]
        if node[HIGH, i] > node[LOW, i]:
            work.first[int(node[CELL, i]) + 2] += 1
    for cell in range(cells):
        work.first[cell + 2] += work.first[cell + 1]
    used = free = work.first[cells + 1]
    for i in range(candidates):
        room = node[HIGH, i] - node[LOW, i]
        if room > 0:
            column = work.first[int(node[CELL, i]) + 1]
            work.first[int(node[CELL, i]) + 1] += 1
        elif node[LOW, i] > 0:
            column = used
            used += 1
        else:
            continue
        work.candidate[column] = i
        vectors[BASE, column], vectors[ROOM, column] = node[LOW, i], room
        vectors[SHARE, column] = min(max(node[WEIGHT, i] - node[LOW, i], 0.0), room)
        for a in range(size):
            work.points[a, column] = model.regressors[i, a]
    for row in range(model.prior.shape[0]):
        work.candidate[used] = -1
        vectors[BASE, used], vectors[ROOM, used], vectors[SHARE, used] = 1.0, 0.0, 0.0
        for a in range(size):
            work.points[a, used] = model.prior[row, a]
        used += 1
    work.sizes[FREE], work.sizes[USED], work.sizes[CELL_TOTAL] = free, used, cells
    for column in range(used, (used + 7) // 8 * 8):  # padding for whole vector registers
        vectors[BASE, column] = vectors[SHARE, column] = 0.0
        for a in range(size):
            work.points[a, column] = 0.0
    for cell in range(cells):  # noqa: SIM110 - numba cannot compile generators
        if not _fit_cell(work, cell):
            return False
    return True


@inner_kernel
def _fit_cell(work: Work, cell: int) -> bool:
    vectors, wanted = work.vectors, work.left[cell]
    held = room = near = 0.0
    for i in range(work.first[cell], work.first[cell + 1]):
        held += vectors[SHARE, i]
        room += vectors[ROOM, i]
        near += min(vectors[SHARE, i], vectors[ROOM, i] - vectors[SHARE, i])
    if wanted < 0 or wanted > room:
        return False
    for i in range(work.first[cell], work.first[cell + 1]):
        share, spare = vectors[SHARE, i], vectors[ROOM, i] - vectors[SHARE, i]
        if held > wanted:
            vectors[SHARE, i] = share * wanted / held
        elif near > wanted - held:  # stay on the same points if they can take it
            vectors[SHARE, i] += min(share, spare) * (wanted - held) / near
        elif held < wanted:
            vectors[SHARE, i] += spare * (wanted - held) / (room - held)
    return True


@inner_kernel
def greedy_fill(work: Work) -> float:
    """The most that Σ SCORE × count can be over the free runs. FILL gets the maximiser."""
    vectors, total = work.vectors, 0.0
    for cell in range(work.sizes[CELL_TOTAL]):
        start, end, left = work.first[cell], work.first[cell + 1], work.left[cell]
        for i in range(start, end):
            vectors[FILL, i] = 0.0
        while left > 0:
            best, top = -1, -math.inf
            for i in range(start, end):
                score = vectors[SCORE, i] if vectors[FILL, i] == 0.0 else -math.inf
                if score > top:
                    best, top = i, score
            if best < 0:
                return math.inf  # scores that are not numbers prove nothing
            vectors[FILL, best] = min(left, vectors[ROOM, best])
            total += vectors[FILL, best] * top
            left -= vectors[FILL, best]
    return total


@inner_kernel
def tighten(node: Floats, work: Work, slack: float) -> None:
    """Exclude the counts that would cost the greedy fill more than `slack` of its score."""
    vectors = work.vectors
    for cell in range(work.sizes[CELL_TOTAL]):
        lowest_in, highest_out = math.inf, -math.inf
        for i in range(work.first[cell], work.first[cell + 1]):
            if vectors[FILL, i] > 0:
                lowest_in = min(lowest_in, vectors[SCORE, i])
            if vectors[FILL, i] < vectors[ROOM, i]:
                highest_out = max(highest_out, vectors[SCORE, i])
        for i in range(work.first[cell], work.first[cell + 1]):
            point, filled = work.candidate[i], vectors[BASE, i] + vectors[FILL, i]
            rise, fall = lowest_in - vectors[SCORE, i], vectors[SCORE, i] - highest_out
            most = vectors[BASE, i] + work.left[cell]
            if rise * vectors[ROOM, i] > slack:
                most = min(most, filled + math.floor(slack / rise))
            node[HIGH, point] = min(node[HIGH, point], most)
            if fall > 0 and fall * vectors[ROOM, i] > slack:
                node[LOW, point] = max(node[LOW, point], filled - math.floor(slack / fall))


@inner_kernel
def settled_excess(model: Model, work: Work, rule: int) -> float:
    """A linear constraint's left side at the lower limits, less its ceiling."""
    excess = -model.ceilings[rule]
    for i in range(work.sizes[USED] - model.prior.shape[0]):
        excess += work.vectors[BASE, i] * model.sides[rule, work.candidate[i]]
    return float(excess)


@inner_kernel
def propagate(model: Model, node: Floats, work: Work) -> bool:
    """Tighten the node by each linear constraint alone. False if one cannot be met."""
    for rule in range(model.ceilings.shape[0]):
        for i in range(work.sizes[FREE]):
            work.vectors[SCORE, i] = -model.sides[rule, work.candidate[i]]
        slack = greedy_fill(work) - settled_excess(model, work, rule) + 1e-12
        if slack < 0:
            return False
        tighten(node, work, slack)
    return True
