"""How a node is divided: on one candidate's count, or on the total of similar candidates.

Symmetries of the problem are used by orbital fixing and orbital branching (Ostrowski, Linderoth,
Rossi and Smriglio 2011, Orbital branching, Mathematical Programming 126), here for counts that may
exceed 1. A candidate's orbit is the set of its images under the symmetries that keep the node.
"""

import math

from optrial.design.core.engines.candidates.kernel_algebra import cross_products
from optrial.design.core.engines.candidates.kernel_data import (
    BASE,
    CELL,
    CELLS,
    CHILD,
    COUNT,
    CROSS_LEVERAGE,
    FREE,
    GROWS,
    HIGH,
    IN_GROUP,
    LEVERAGE,
    LOW,
    ROOM,
    SENSITIVITY,
    SHARE,
    SHRINKS,
    STATE,
    SYMMETRIES,
    WEIGHT,
    FlatProblem,
    Work,
)
from optrial.design.core.engines.candidates.tree.kernel_record import (
    Record,
    note_member,
    note_step,
    note_symmetry,
)
from optrial.design.core.proof import BY_COUNT, BY_GROUP, UPPER
from optrial.numerics.jit import inner_kernel
from optrial.numerics.kernel_cholesky import copy_matrix
from optrial.numerics.linalg import Floats, Ints


@inner_kernel
def keep_stabiliser(node: Floats, symmetries: Ints, order: Ints) -> None:
    """Move the symmetries that map this node onto itself to the front of `order`.

    `symmetries` (P × n) holds permutations of the candidates, and `order` (P) its row numbers.
    """
    kept = 0
    for position in range(int(min(node[STATE, SYMMETRIES], order.shape[0]))):
        which = order[position]
        holds = True
        for i in range(symmetries.shape[1]):
            j = symmetries[which, i]
            same = node[LOW, i] == node[LOW, j] and node[HIGH, i] == node[HIGH, j]
            if not same or (node[HIGH, i] > 0 and node[CELL, i] != node[CELL, j]):
                holds = False
                break
        if holds:
            order[position] = order[kept]
            order[kept] = which
            kept += 1
    node[STATE, SYMMETRIES] = kept


@inner_kernel
def orbital_fixing(node: Floats, symmetries: Ints, order: Ints, record: Record) -> None:
    """Give each candidate the narrowest limits in its orbit. A count that cannot improve the design
    at one candidate cannot improve it at a symmetric one.

    `node` is 6 × width, `symmetries` P × n and `order` P.
    """
    for position in range(int(node[STATE, SYMMETRIES])):
        used = False
        for i in range(symmetries.shape[1]):
            j = symmetries[order[position], i]
            used |= node[LOW, j] > node[LOW, i] or node[HIGH, j] < node[HIGH, i]
            node[LOW, i] = max(node[LOW, i], node[LOW, j])
            node[HIGH, i] = min(node[HIGH, i], node[HIGH, j])
        if used:
            note_symmetry(record, order[position])


@inner_kernel
def branch(
    flat: FlatProblem,
    stack: Floats,
    top: int,
    work: Work,
    log_weight: float,
    symmetries: Ints,
    order: Ints,
    record: Record,
) -> None:
    """Replace the relaxed node `stack[top]` by two children, the one to search first above.

    `stack` is depth × 6 × width, `symmetries` P × n and `order` P.
    """
    node = stack[top]
    upper = stack[top + 1]
    vectors = work.vectors
    column = 0
    most = -1.0
    for i in range(work.scalars[FREE]):
        fractional = vectors[SHARE, i] - math.floor(vectors[SHARE, i])
        # ∂²Φ/∂w_i² = h_i (2 g_i + α h_i) estimates how much rounding w_i raises the bound.
        curvature = vectors[LEVERAGE, i] * (
            2.0 * vectors[SENSITIVITY, i] + log_weight * vectors[LEVERAGE, i]
        )
        degradation = (
            curvature * fractional * math.sqrt(1.0 - fractional) + 1e-14 * vectors[SHARE, i]
        )
        if vectors[ROOM, i] > 0 and not degradation <= most:
            column = i
            most = degradation
    point = work.candidate[column]
    cell = int(node[CELL, point])
    total = _mark_similar(work, column, cell)
    if total >= 0:
        # The group becomes a cell with ⌊total⌋ or ⌊total⌋ + 1 runs. Each child also stands for
        # the totals beyond its own, which `_has_sibling` opens one at a time.
        new = int(node[STATE, CELLS])
        for i in range(work.first[cell], work.first[cell + 1]):
            if vectors[IN_GROUP, i] > 0:
                node[CELL, work.candidate[i]] = new
                note_member(record, work.candidate[i])
        note_step(record, BY_GROUP, math.floor(total) + 0.0)
        node[STATE, CELLS] = new + 1
        node[COUNT, new] = math.floor(total)
        node[COUNT, cell] -= math.floor(total)
        copy_matrix(node, upper)
        upper[STATE, CHILD] = UPPER
        upper[COUNT, new] += 1
        upper[COUNT, cell] -= 1
        upper[STATE, GROWS] = new
        upper[STATE, SHRINKS] = cell
        node[STATE, GROWS] = cell
        node[STATE, SHRINKS] = new
        return
    split = min(max(math.floor(node[WEIGHT, point]), node[LOW, point]), node[HIGH, point] - 1)
    copy_matrix(node, upper)
    upper[LOW, point] = split + 1
    upper[STATE, CHILD] = UPPER
    node[HIGH, point] = split
    note_step(record, BY_COUNT, split)
    note_member(record, point)
    # Orbital branching: a design with more runs elsewhere in the orbit is symmetric to one in the
    # upper child, so the lower child can leave it out.
    for position in range(int(node[STATE, SYMMETRIES])):
        image = symmetries[order[position], point]
        if node[HIGH, image] > split:
            node[HIGH, image] = split
            note_member(record, image)
            note_symmetry(record, order[position])


@inner_kernel
def _mark_similar(work: Work, column: int, cell: int) -> float:
    """Mark IN_GROUP a group around `column` whose total weight is fractional, and return that.

    On a fine grid, weight barred from one point just moves next door; barring a whole
    neighbourhood raises the bound. Returns −1 if there is no such group.
    """
    vectors = work.vectors
    start = work.first[cell]
    end = work.first[cell + 1]
    cross_products(work, column, (work.scalars[FREE] + 7) // 8 * 8)
    fractional = vectors[SHARE, column] - math.floor(vectors[SHARE, column])
    distance = 0.5
    for _ in range(8):
        members = 0
        total = 0.0
        for i in range(start, end):
            # The squared correlation of two predictions is h_ij² / (h_i h_j).
            alike = (1.0 - distance) * vectors[LEVERAGE, i] * vectors[LEVERAGE, column]
            vectors[IN_GROUP, i] = 1.0 if vectors[CROSS_LEVERAGE, i] ** 2 > alike else 0.0
            members += int(vectors[IN_GROUP, i])
            total += vectors[IN_GROUP, i] * (vectors[BASE, i] + vectors[SHARE, i])
        if members < 3:
            break
        fraction = total - math.floor(total)
        if (
            members < end - start
            and fraction * (1 - fraction) > 0.3 * fractional * (1 - fractional) + 1e-4
        ):
            return total
        distance *= 0.5
    return -1.0
