"""Writing a linear program in free MPS format, with every digit of every number.

OR-Tools' own writer keeps six digits. That is too few for equations such as MΣ = I, which another
solver then finds infeasible.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats
from optrial.numerics.mip.program import Program


def as_mps(program: Program) -> str:
    """Return the text of the MPS file. Its objective is the program's times its `unit`.

    A row with two different limits becomes two rows, since MPS would hold one limit as a rounded
    difference from the other.
    """
    assert not len(program.cones), "MPS has no cones"
    matrix, low, high = program.linear_rows()
    equal = low == high
    senses = {"E": equal, "G": np.isfinite(low) & ~equal, "L": np.isfinite(high) & ~equal}
    letters = [letter for letter, rows in senses.items() for _ in range(rows.sum())]
    sides = np.concatenate([low[senses["E"]], low[senses["G"]], high[senses["L"]]])
    columns = scipy.sparse.vstack([matrix[rows] for rows in senses.values()], format="csc")
    lines = [
        "NAME optrial",
        "ROWS",
        " N objective",
        *(f" {letter} r{row}" for row, letter in enumerate(letters)),
        "COLUMNS",
        *_column_lines(program, columns),
        "RHS",
        *(f"    rhs r{row} {side!r}" for row, side in enumerate(sides.tolist()) if side),
        "BOUNDS",
        *_bound_lines(program.low, program.high),
        "ENDATA",
    ]
    return "\n".join(lines) + "\n"


def _column_lines(program: Program, columns: scipy.sparse.csc_array) -> Iterator[str]:
    for column, cost in enumerate((program.cost * program.unit).tolist()):
        entries = slice(*columns.indptr[column : column + 2])
        rows = columns.indices[entries].tolist()
        values = columns.data[entries].tolist()
        if program.integer[column]:
            yield f"    from{column} 'MARKER' 'INTORG'"
        if cost or not rows:  # a variable must be named here even if nothing uses it
            yield f"    x{column} objective {cost!r}"
        for row, value in zip(rows, values, strict=True):
            yield f"    x{column} r{row} {value!r}"
        if program.integer[column]:
            yield f"    to{column} 'MARKER' 'INTEND'"


def _bound_lines(low: Floats, high: Floats) -> Iterator[str]:
    """Both bounds of each variable, because readers differ in their defaults."""
    for column, (least, most) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        yield f" LO bound x{column} {least!r}" if least > -np.inf else f" MI bound x{column}"
        yield f" UP bound x{column} {most!r}" if most < np.inf else f" PL bound x{column}"
