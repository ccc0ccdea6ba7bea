"""Finding the table in a grid of cells: its header, its rows and its columns."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from optrial.errors import InputError, Warn, listing
from optrial.numerics.linalg import Bools, Ints
from optrial.spec.base import Reading
from optrial.tables.cells import VISIBLE_ASCII, all_digits, starting_with
from optrial.tables.table import tidy
from optrial.tables.units_row import starts_with_units

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_UNITS_SAMPLE = 200
"""The rows that show whether a column holds numbers."""


@dataclass(frozen=True)
class Grid:
    """Cells as text, padded with empty ones. `widths` is how many each line really had."""

    cells: pd.DataFrame
    lines: Ints
    widths: Ints
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    """A workbook's error cells, by row and column from 0. They are empty in `cells`, so that a
    formula that was filled down beyond the data makes no rows."""


@dataclass(frozen=True)
class LocatedTable:
    """The table within a grid: its column names, its cells, and each row's line in the file."""

    names: list[str]
    body: pd.DataFrame
    lines: Ints
    header_row: int
    units_row: int | None
    """The line that was skipped for holding units of measurement."""
    summary: str | None = None
    """A word such as Total, if it opens one of the rows that `skip_footer` left out."""


class NoRowsError(InputError):
    """A file has no data below its header."""

    names: list[str]
    """The cells of its only row."""


def filled_cells(cells: pd.DataFrame) -> Bools:
    """Mark the cells that have more than spaces."""
    columns = [_filled(cells[column]) for column in cells]
    return np.array(columns, dtype=bool).T.reshape(cells.shape)


def _filled(cells: pd.Series) -> Bools:
    if (visible := starting_with(cells, VISIBLE_ASCII)).all():
        return visible
    return np.asarray(cells.str.strip() != "", dtype=bool)


def find_table(
    grid: Grid, source: str, reading: Reading, warn: Warn, may_have_units: bool
) -> LocatedTable:
    """Find the header and the rows of data, skipping titles, a row of units and empty margins."""
    filled = filled_cells(grid.cells)
    rows = np.flatnonzero(filled.any(axis=1)) if filled.size else np.zeros(0, dtype=np.int64)
    if len(rows) < 2 and grid.errors:
        found = listing(sorted(set(grid.errors.values())))
        raise InputError(f"{source} has no data but {found}. Calculate it in Excel, and save it.")
    if len(rows) < 2:
        error = NoRowsError(f"{source} has no rows of data below a header.")
        error.names = [tidy(cell) for row in rows for cell in grid.cells.iloc[row]]
        raise error
    header = _header(grid, filled, rows, source, reading.header_row)
    if reading.header_row is None and header != rows[0]:
        warn(
            f"{source}: the header was taken from row {grid.lines[header]}, and the rows above it"
            " were skipped."
            if grid.lines[header]
            else f"{source}: the rows above row {grid.lines[header + 1]} were skipped."
        )
    rows = rows[rows > header]
    units_row = None
    if len(rows) and may_have_units and _has_units(grid, rows, source, reading, warn):
        units_row = int(grid.lines[rows[0]])
        rows = rows[1:]
    kept = max(len(rows) - (reading.skip_footer or 0), 0)
    openings = [grid.cells.iat[row, filled[row].argmax()].strip() for row in rows[kept:]]
    rows = rows[:kept]
    if not len(rows):
        raise InputError(
            f"{source} has no rows of data below its header in row {grid.lines[header]}."
        )
    names = [tidy(cell) for cell in grid.cells.iloc[header]]
    unbroken = rows[-1] - rows[0] + 1 == len(rows)  # a slice copies nothing
    body = grid.cells.iloc[slice(rows[0], rows[-1] + 1) if unbroken else rows]
    body = body.reset_index(drop=True)
    width = grid.widths[header]
    if (grid.widths[rows] == width + 1).all() and filled[rows, width].any():
        if not _counts_rows(body[0]):
            raise InputError(
                f"{source}: every row has one cell more than the header. Name that column; or, if "
                "numbers have decimal commas, put them in quotes."
            )
        names = ["", *names[:-1]]  # R's write.table gives the row names no header cell
    used = [k for k, name in enumerate(names) if name or filled[rows, k].any()]
    if not names[used[0]] and _counts_rows(body[used[0]]):
        used = used[1:]
    for k in used[1:]:
        if not names[k] and k >= width:
            raise InputError(
                f"{source}: row {grid.lines[rows[filled[rows, k].argmax()]]} has more cells than"
                " the header. Put quotes around cells that contain the separator, or check"
                " `separator`."
            )
    last = next(cell.strip() for cell in body.iloc[-1] if cell.strip())
    if reading.skip_footer is None and _TOTAL.fullmatch(last) and (body == last).sum().sum() == 1:
        raise InputError(
            f"{source}: its last row, {grid.lines[rows[-1]]}, looks like a summary ({last!r}). Set "
            "`skip_footer: 1` to leave it out, or `skip_footer: 0` if it is data."
        )
    names = [names[k] or f"column {k + 1}" for k in used]
    located = LocatedTable(
        names=names,
        body=body[used],
        lines=grid.lines[rows],
        header_row=int(grid.lines[header]),
        units_row=units_row,
        summary=next(filter(_TOTAL.fullmatch, openings), None),
    )
    _restore_errors(located, grid, source, warn)
    return located


def _has_units(grid: Grid, rows: Ints, source: str, reading: Reading, warn: Warn) -> bool:
    if reading.units_row is not None:
        return reading.units_row
    place = f"Row {grid.lines[rows[0]]} of {source}"
    return starts_with_units(grid.cells.iloc[rows[:_UNITS_SAMPLE]], place, warn)


def _restore_errors(located: LocatedTable, grid: Grid, source: str, warn: Warn) -> None:
    """Write a workbook's errors into the table's cells, and name those in rows without data."""
    if not grid.errors:
        return
    errors = pd.Series(grid.errors, dtype="str")
    lines = errors.index.get_level_values(0) + 1
    for column, in_column in errors.groupby(level=1):
        if column in located.body.columns:
            texts = in_column.droplevel(1).reindex(located.lines - 1).reset_index(drop=True)
            located.body[column] = texts.fillna(located.body[column])
    skipped = ~lines.isin(located.lines) & (lines >= located.header_row)
    if skipped.any():
        warn(
            f"{source} has {listing(errors[skipped].unique())} in its header or in rows that are"
            f" otherwise empty: {listing(lines[skipped].unique())}. Those cells were skipped."
        )


def _counts_rows(cells: pd.Series) -> bool:
    return bool(all_digits(cells.str.strip()).all() and cells.is_unique)


def _header(grid: Grid, filled: np.ndarray, rows: Ints, source: str, given: int | None) -> int:
    """The first row that names most of the columns in use."""
    if given is not None:
        if not len(found := rows[grid.lines[rows] == given]):
            raise InputError(f"`header_row`: row {given} of {source} is empty or does not exist.")
        return int(found[0])
    top = rows[:50]
    counts = filled[top].sum(axis=1)
    usual = int(np.median(filled[rows[len(rows) // 2 :][:200]].sum(axis=1)) + 0.5)
    if counts.max() == 1:  # one column: a title shows only by the empty line below it
        gaps = np.flatnonzero(np.diff(grid.lines[top[:6]]) > 1)
        words = [
            not re.fullmatch(r"[-+0-9.,e ]+", "".join(grid.cells.iloc[row])) for row in top[:6]
        ]
        titled = len(gaps) and all(words[: gaps[0] + 2]) and 2 * len(gaps) < len(words)
        return int(top[gaps[0] + 1] if titled else top[0])
    for row, count in zip(top, counts, strict=True):
        inside = usual <= 2 and not filled[row, 0] and filled[row, 1]  # one column and row names
        if count >= max(usual - 1, 2) or (inside and row == top[0]):
            follows = filled[rows[rows > row][:1]].sum()
            if count >= follows or not filled[row, 0] or grid.widths[row] < follows or count > 2:
                return int(row)
    return int(top[0])
