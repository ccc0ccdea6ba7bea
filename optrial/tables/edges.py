"""Edge lists: two columns of ids, under either usual heading or none."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optrial.tables.grid import Grid, filled_cells
from optrial.tables.table import fold

ENDS = ("source", "target")
_HEADINGS = (ENDS, ("from", "to"))


def heading_of(names: list[str]) -> tuple[str, str] | None:
    """Return the pair of edge columns among these names, `source, target` or `from, to`, if any."""
    folded = set(map(fold, names))
    return next((heading for heading in _HEADINGS if set(heading) <= folded), None)


def named_ends(names: list[str], unnamed: bool) -> list[str]:
    """Rename the edge columns to `source` and `target`. Two `unnamed` ones are taken in order."""
    if heading := heading_of(names):
        return [dict(zip(heading, ENDS, strict=True)).get(fold(name), name) for name in names]
    return list(ENDS) if unnamed and len(names) == 2 else names


def headed(grid: Grid) -> Grid:
    """Add the heading `source, target`, as line 0, to a grid of two columns that lacks one.

    Its first line then counts as an edge. An unusual heading is later refused as unknown ids.
    """
    cells = grid.cells
    if any(heading_of(list(row)) for row in cells.head(50).to_numpy()):
        return grid
    filled = filled_cells(cells)
    used = list(cells.columns[filled.any(axis=0)])
    if len(used) != 2:
        return grid
    first = int(np.argmax(filled[:, used].all(axis=1)))  # any titles stay above the heading
    heading = pd.DataFrame([dict(zip(used, ENDS, strict=True))], columns=cells.columns, dtype="str")
    return replace(
        grid,
        cells=pd.concat([cells[:first], heading.fillna(""), cells[first:]], ignore_index=True),
        lines=np.insert(grid.lines, first, 0),
        widths=np.insert(grid.widths, first, cells.shape[1]),
    )
