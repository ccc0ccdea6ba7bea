"""How a node is divided: on one candidate's count, or on the total of similar candidates."""

import math

from optrial.design.core.kernel_algebra import cross_products
from optrial.design.core.kernel_data import (
    BASE,
    CELL,
    CELLS,
    COUNT,
    CROSS,
    FILL,
    FREE,
    GROWS,
    HIGH,
    LEVERAGE,
    LOW,
    ROOM,
    SHARE,
    SHRINKS,
    SLOPE,
    STATE,
    SYMMETRIES,
    WEIGHT,
    Model,
    Work,
)
from optrial.numerics.jit import inner_kernel
from optrial.numerics.kernel_cholesky import copy_matrix
from optrial.numerics.linalg import Floats, Ints


@inner_kernel
def keep_symmetries(node: Floats, symmetries: Ints, order: Ints) -> None:
    """Move the symmetries that map this node onto itself to the front of `order`."""
    kept = 0
    for position in range(int(min(node[STATE, SYMMETRIES], order.shape[0]))):
        which, holds = order[position], True
        for i in range(symmetries.shape[1]):
            j = symmetries[which, i]
            same = node[LOW, i] == node[LOW, j] and node[HIGH, i] == node[HIGH, j]
            if not same or (node[HIGH, i] > 0 and node[CELL, i] != node[CELL, j]):
                holds = False
                break
        if holds:
            order[position], order[kept] = order[kept], which
            kept += 1
    node[STATE, SYMMETRIES] = kept


@inner_kernel
def share_limits(node: Floats, symmetries: Ints, order: Ints) -> None:
    """A count that cannot improve at one candidate cannot improve at its mirror images."""
    for position in range(int(node[STATE, SYMMETRIES])):
        for i in range(symmetries.shape[1]):
            j = symmetries[order[position], i]
            node[LOW, i] = max(node[LOW, i], node[LOW, j])
            node[HIGH, i] = min(node[HIGH, i], node[HIGH, j])


@inner_kernel
def branch(
    model: Model, stack: Floats, top: int, work: Work, on_log: float, symmetries: Ints, order: Ints
) -> None:
    """Replace the relaxed node `stack[top]` by two children, the one to search first above."""
    node, upper, vectors = stack[top], stack[top + 1], work.vectors
    column, most = 0, -1.0
    for i in range(work.sizes[FREE]):
        part = vectors[SHARE, i] - math.floor(vectors[SHARE, i])
        curvature = vectors[LEVERAGE, i] * (2.0 * vectors[SLOPE, i] + on_log * vectors[LEVERAGE, i])
        promise = curvature * part * math.sqrt(1.0 - part) + 1e-14 * vectors[SHARE, i]
        if vectors[ROOM, i] > 0 and not promise <= most:
            column, most = i, promise
    point = work.candidate[column]
    cell = int(node[CELL, point])
    total = _mark_similar(work, column, cell)
    if total >= 0:
        new = int(node[STATE, CELLS])
        for i in range(work.first[cell], work.first[cell + 1]):
            if vectors[FILL, i] > 0:
                node[CELL, work.candidate[i]] = new
        node[STATE, CELLS] = new + 1
        node[COUNT, new] = math.floor(total)
        node[COUNT, cell] -= math.floor(total)
        copy_matrix(node, upper)
        upper[COUNT, new] += 1
        upper[COUNT, cell] -= 1
        upper[STATE, GROWS], upper[STATE, SHRINKS] = new, cell
        node[STATE, GROWS], node[STATE, SHRINKS] = cell, new
        return
    split = min(max(math.floor(node[WEIGHT, point]), node[LOW, point]), node[HIGH, point] - 1)
    copy_matrix(node, upper)
    upper[LOW, point] = split + 1
    node[HIGH, point] = split
    # Orbital branching: a design with more at a mirror image has its twin in the upper child.
    for position in range(int(node[STATE, SYMMETRIES])):
        image = symmetries[order[position], point]
        node[HIGH, image] = min(node[HIGH, image], split)


@inner_kernel
def _mark_similar(work: Work, column: int, cell: int) -> float:
    """Mark in FILL a group around `column` whose total weight is fractional, and return that.

    On a fine grid, weight barred from one point just moves next door; barring a whole
    neighbourhood raises the bound. Returns −1 if there is no such group.
    """
    vectors, start, end = work.vectors, work.first[cell], work.first[cell + 1]
    cross_products(work, column, (work.sizes[FREE] + 7) // 8 * 8)
    part = vectors[SHARE, column] - math.floor(vectors[SHARE, column])
    distance = 0.5
    for _ in range(8):
        members, total = 0, 0.0
        for i in range(start, end):
            alike = (1.0 - distance) * vectors[LEVERAGE, i] * vectors[LEVERAGE, column]
            vectors[FILL, i] = 1.0 if vectors[CROSS, i] ** 2 > alike else 0.0
            members += int(vectors[FILL, i])
            total += vectors[FILL, i] * (vectors[BASE, i] + vectors[SHARE, i])
        if members < 3:
            break
        fraction = total - math.floor(total)
        if members < end - start and fraction * (1 - fraction) > 0.3 * part * (1 - part) + 1e-4:
            return total
        distance *= 0.5
    return -1.0
