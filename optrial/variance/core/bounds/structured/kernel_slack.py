"""One sweep towards a sparse factor V of least ‖V‖², with set inner products between some rows.

With rₚ the error of pair p = (k, l) and yₚ its multiplier, each entry in turn minimises

    ‖V‖² + Σ (2 yₚrₚ + ρ rₚ²).
"""

from optrial.numerics.jit import lean_kernel
from optrial.numerics.linalg import Floats, Ints


@lean_kernel
def sweep(
    ends: Ints,
    columns: Ints,
    values: Floats,
    pair_ends: Ints,
    partners: Ints,
    pairs: Ints,
    pulls: Floats,
    penalty: float,
    place: Ints,
    overlap: Floats,
    row_pulls: Floats,
) -> None:
    """Minimises over each entry of V once, in place.

    Args:
        ends, columns, values: V, by rows.
        pair_ends, partners, pairs: For each row, the other rows and the numbers of its pairs.
        pulls: y + ρr for each pair. It is kept up to date.
        place: Scratch, all −1: where each column is in the current row.
        overlap: Scratch, entries × partners: the partners' values in this row's columns.
        row_pulls: Scratch for this row's pulls.
    """
    for row in range(len(ends) - 1):
        first = ends[row]
        size = ends[row + 1] - ends[row]
        start = pair_ends[row]
        count = pair_ends[row + 1] - pair_ends[row]
        for c in range(size):
            place[columns[first + c]] = c
        for cell in range(size * count):
            overlap[cell] = 0.0
        for q in range(count):
            other = partners[start + q]
            row_pulls[q] = pulls[pairs[start + q]]
            for entry in range(ends[other], ends[other + 1]):
                if place[columns[entry]] >= 0:
                    overlap[place[columns[entry]] * count + q] = values[entry]
        for c in range(size):
            slope = values[first + c]
            curve = 0.0
            for q in range(count):
                slope += row_pulls[q] * overlap[c * count + q]
                curve += overlap[c * count + q] ** 2
            step = -slope / (1.0 + penalty * curve)
            values[first + c] += step
            for q in range(count):
                row_pulls[q] += penalty * step * overlap[c * count + q]
            place[columns[first + c]] = -1
        for q in range(count):
            pulls[pairs[start + q]] = row_pulls[q]
