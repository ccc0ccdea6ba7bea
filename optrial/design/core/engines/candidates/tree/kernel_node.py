"""The designs in a node of the tree: narrowing their limits, and maximising a linear score.

A design in the node has counts d = ℓ + x, with 0 ≤ x ≤ u − ℓ and a set total in each cell.
"""

import math

from optrial.design.core.engines.candidates.kernel_data import (
    BASE,
    CELL,
    CELL_TOTAL,
    CELLS,
    COUNT,
    FREE,
    HIGH,
    LOW,
    ROOM,
    SAVING,
    SHARE,
    STATE,
    USED,
    VERTEX,
    WEIGHT,
    FlatProblem,
    Work,
)
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.linalg import Floats


@lean_kernel
def load_node(flat: FlatProblem, node: Floats, work: Work) -> bool:
    """Copy a node into the columns of `work`: free candidates by cell, then the settled runs.

    SHARE is a free column's weight above its lower limit BASE, moved to fit the cell's count.
    `node` is 6 × width. Returns False if no design fits.
    """
    if not _load_columns(flat, node, work):
        return False
    vectors = work.vectors
    for cell in range(work.scalars[CELL_TOTAL]):
        wanted = work.left[cell]
        held, room, near = _cell_totals(work, cell)
        if wanted < 0 or wanted > room:
            return False
        for i in range(work.first[cell], work.first[cell + 1]):
            share = vectors[SHARE, i]
            spare = vectors[ROOM, i] - vectors[SHARE, i]
            if held > wanted:
                vectors[SHARE, i] = share * wanted / held
            elif near > wanted - held:  # stay on the same points if they can take it
                vectors[SHARE, i] += min(share, spare) * (wanted - held) / near
            elif held < wanted:
                vectors[SHARE, i] += spare * (wanted - held) / (room - held)
    return True


@inner_kernel
def _cell_totals(work: Work, cell: int) -> tuple[float, float, float]:
    """Sum a cell's SHARE, its ROOM, and each SHARE's distance to its nearer limit."""
    vectors = work.vectors
    held = room = near = 0.0
    for i in range(work.first[cell], work.first[cell + 1]):
        held += vectors[SHARE, i]
        room += vectors[ROOM, i]
        near += min(vectors[SHARE, i], vectors[ROOM, i] - vectors[SHARE, i])
    return held, room, near


@inner_kernel
def _load_columns(flat: FlatProblem, node: Floats, work: Work) -> bool:
    """Put the candidates into columns by a counting sort. False if a count's limits cross."""
    candidates, size = flat.regressors.shape
    cells = int(node[STATE, CELLS])
    vectors = work.vectors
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
        vectors[BASE, column] = node[LOW, i]
        vectors[ROOM, column] = room
        vectors[SHARE, column] = min(max(node[WEIGHT, i] - node[LOW, i], 0.0), room)
        for a in range(size):
            work.points[a, column] = flat.regressors[i, a]
    for row in range(flat.fixed_rows.shape[0]):
        work.candidate[used] = -1
        vectors[BASE, used] = 1.0
        vectors[ROOM, used] = 0.0
        vectors[SHARE, used] = 0.0
        for a in range(size):
            work.points[a, used] = flat.fixed_rows[row, a]
        used += 1
    work.scalars[FREE] = free
    work.scalars[USED] = used
    work.scalars[CELL_TOTAL] = cells
    for column in range(used, (used + 7) // 8 * 8):  # padding for whole vector registers
        vectors[BASE, column] = vectors[SHARE, column] = 0.0
        for a in range(size):
            work.points[a, column] = 0.0
    return True


@inner_kernel
def maximise_score(work: Work, scores: int) -> float:
    """Compute max s'x over the node, for s in row `scores` of `work.vectors`. VERTEX gets the
    maximiser.

    Each cell is a knapsack with unit weights, so filling it in order of score is exact.
    """
    vectors = work.vectors
    total = 0.0
    for cell in range(work.scalars[CELL_TOTAL]):
        start = work.first[cell]
        end = work.first[cell + 1]
        left = work.left[cell]
        for i in range(start, end):
            vectors[VERTEX, i] = 0.0
        while left > 0:
            best = -1
            top = -math.inf
            for i in range(start, end):
                score = vectors[scores, i] if vectors[VERTEX, i] == 0.0 else -math.inf
                if score > top:
                    best = i
                    top = score
            if best < 0:
                return math.inf  # scores that are not numbers prove nothing
            vectors[VERTEX, best] = min(left, vectors[ROOM, best])
            total += vectors[VERTEX, best] * top
            left -= vectors[VERTEX, best]
    return total


@inner_kernel
def tighten(node: Floats, work: Work, scores: int, slack: float) -> None:
    """Reduced-cost fixing: narrow `node` (6 × width) to the counts that allow s'x ≥ s'x* − slack.

    x* is VERTEX, which `maximise_score` must have just filled for the same row `scores`.
    """
    vectors = work.vectors
    for cell in range(work.scalars[CELL_TOTAL]):
        lowest_in = math.inf
        highest_out = -math.inf
        for i in range(work.first[cell], work.first[cell + 1]):
            if vectors[VERTEX, i] > 0:
                lowest_in = min(lowest_in, vectors[scores, i])
            if vectors[VERTEX, i] < vectors[ROOM, i]:
                highest_out = max(highest_out, vectors[scores, i])
        for i in range(work.first[cell], work.first[cell + 1]):
            point = work.candidate[i]
            count = vectors[BASE, i] + vectors[VERTEX, i]
            # Each run at i beyond x*_i displaces one that scores at least `lowest_in`, so
            #     x_i ≤ x*_i + ⌊slack / (lowest_in − s_i)⌋.
            up_cost = lowest_in - vectors[scores, i]
            most = vectors[BASE, i] + work.left[cell]
            if up_cost * vectors[ROOM, i] > slack:
                most = min(most, count + math.floor(slack / up_cost))
            node[HIGH, point] = min(node[HIGH, point], most)
            # Each run short of x*_i goes where it scores at most `highest_out`, so
            #     x_i ≥ x*_i − ⌊slack / (s_i − highest_out)⌋.
            down_cost = vectors[scores, i] - highest_out
            if down_cost > 0 and down_cost * vectors[ROOM, i] > slack:
                node[LOW, point] = max(node[LOW, point], count - math.floor(slack / down_cost))


@inner_kernel
def settled_excess(flat: FlatProblem, work: Work, constraint: int) -> float:
    """Compute a_r'ℓ − b_r, by which the lower limits alone exceed a linear constraint."""
    excess = -flat.ceilings[constraint]
    for i in range(work.scalars[USED] - flat.fixed_rows.shape[0]):
        excess += work.vectors[BASE, i] * flat.coefficients[constraint, work.candidate[i]]
    return float(excess)


@inner_kernel
def propagate(flat: FlatProblem, node: Floats, work: Work) -> bool:
    """Tighten `node` (6 × width) by each linear constraint alone. False if one cannot be met."""
    for constraint in range(flat.ceilings.shape[0]):
        for i in range(work.scalars[FREE]):
            work.vectors[SAVING, i] = -flat.coefficients[constraint, work.candidate[i]]
        # a'(ℓ + x) ≤ b means −a'x ≥ a'ℓ − b. The 1e-12 is for rounding, as a is within [0, 1].
        slack = maximise_score(work, SAVING) - settled_excess(flat, work, constraint) + 1e-12
        if slack < 0:
            return False
        tighten(node, work, SAVING, slack)
    return True
