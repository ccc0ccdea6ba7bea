"""Stacking several files into one table, with their columns matched by name.

Each file is first read as if it stood alone, since each may have its own decimal mark and order of
day and month. The stacked cells are then read once more, so that a label or an id has one meaning
in all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optrial.errors import Warn, listing
from optrial.spec.base import Reading
from optrial.tables.column_types import Cells, Roles, typed_table
from optrial.tables.native import as_shown, cells_as_text
from optrial.tables.table import Table, fold


@dataclass(frozen=True)
class _Column:
    """One file's part of a column."""

    file: str
    name: str
    cells: pd.Series
    table: Table
    """The file, read alone."""
    kind: str

    @property
    def values(self) -> pd.Series:
        return self.table.frame[self.name]


def stacked_table(
    files: dict[str, Cells], source: str, reading: Reading, roles: Roles, warn: Warn
) -> tuple[Table, dict[str, Any]]:
    """Stack the files' rows, and return the table with a record of how it was read."""
    columns, marks = _columns_by_name(files, reading, roles)
    with_points = len(marks) > 1
    frame = pd.DataFrame(
        {
            place: _stacked_cells(parts, files, with_points)
            for place, parts in enumerate(columns.values())
        }
    )
    offsets = np.cumsum([0, *(cells.lines.max() for cells in files.values())])[:-1]
    lines = np.concatenate(
        [cells.lines + offset for cells, offset in zip(files.values(), offsets, strict=True)]
    )
    mark = "." if with_points else next(iter(marks), None)
    numeric = {fold(name) for cells in files.values() for name in cells.with_points}
    whole = Cells(
        frame,
        list(columns),
        lines,
        separator=None if mark else next(iter(files.values())).separator,
        with_points=[name for name in columns if fold(name) in numeric],
    )
    table, record, _ = typed_table(
        whole, source, reading.model_copy(update={"decimal": mark}), roles
    )
    if partial := [name for name, parts in columns.items() if len(parts) < len(files)]:
        warn(f"Only some of the files {source} have the columns {listing(partial)}.")
    problems = {
        name: _problem(parts, list(files), table.problems.get(name))
        for name, parts in columns.items()
    }
    table = replace(
        table,
        problems={name: problem for name, problem in problems.items() if problem},
        unavailable={name: _unavailable(columns[name]) for name in table.unavailable},
        codes=_codes(columns),
        percentages=[
            name
            for name, parts in columns.items()
            if any(part.name in part.table.percentages for part in parts)
        ],
        offsets=dict(zip(files, offsets.tolist(), strict=True)),
    )
    return table, record


def _columns_by_name(
    files: dict[str, Cells], reading: Reading, roles: Roles
) -> tuple[dict[str, list[_Column]], set[str]]:
    """Read each file alone. Returns each column's parts, and the decimal marks that occur."""
    columns: dict[str, list[_Column]] = {}
    first_spelling: dict[str, str] = {}
    marks = set()
    mixed = len({(cells.separator, cells.from_workbook) for cells in files.values()}) > 1
    for file, cells in files.items():
        folded = [fold(name) for name in cells.names]
        types = {name: kind for name, kind in reading.types.items() if fold(name) in folded}
        # In a file whose commas divide the cells, or whose numbers are typed, a decimal comma is
        # only believed if all the files are like that.
        has_points = cells.separator in (",", None) and not cells.from_workbook
        settings = {"types": types} | ({"decimal": None} if has_points and mixed else {})
        table, record, _ = typed_table(cells, file, reading.model_copy(update=settings), roles)
        marks.add(record["decimal"])
        for place, name in enumerate(table.frame.columns):
            # Names that differ only in case within one file are different columns.
            alone = folded.count(fold(name)) == 1
            common = first_spelling.setdefault(fold(name), name) if alone else name
            given = as_shown(cells.frame.iloc[:, place].reset_index(drop=True))
            part = _Column(file, name, given, table, record["types"][name])
            columns.setdefault(common, []).append(part)
    return columns, marks - {None}


def _stacked_cells(parts: list[_Column], files: dict[str, Cells], with_points: bool) -> pd.Series:
    """Stack one column. It is empty in the rows of a file that lacks it."""
    pieces = {}
    for part in parts:
        converted = part.kind == "date" or (part.kind == "number" and with_points)
        pieces[part.file] = part.values if converted else part.cells
    if len({str(piece.dtype) for piece in pieces.values()}) > 1 or len(pieces) < len(files):
        pieces = {file: cells_as_text(piece)[0] for file, piece in pieces.items()}
    every_file = [
        pieces[file] if file in pieces else pd.Series(index=range(len(cells.frame)), dtype="str")
        for file, cells in files.items()
    ]
    return pd.concat(every_file, ignore_index=True)


def _problem(parts: list[_Column], files: Sequence[str], when_stacked: str | None) -> str | None:
    """Say why a column cannot be used, in terms of the file that has to be corrected."""
    having = {part.file for part in parts}
    if lacking := [file for file in files if file not in having]:
        return f"it is not in {listing(lacking)}. Add it there, if only with empty cells."
    for part in parts:
        if problem := part.table.problems.get(part.name):
            return f"in {part.file}, {problem.replace('for this file', 'for all the files')}"
    examples = {part.kind: part.file for part in parts if part.values.notna().any()}
    if when_stacked and len(examples) > 1:
        kinds = " and ".join(f"a {kind} in {file}" for kind, file in examples.items())
        return f"it is {kinds}. Correct one, or give its type under `types`."
    return when_stacked and f"with the files' rows counted in turn, {when_stacked}"


def _unavailable(parts: list[_Column]) -> str:
    places = {part.file: part.table.unavailable.get(part.name) for part in parts}
    return listing(f"{place} of {file}" for file, place in places.items() if place)


def _codes(columns: dict[str, list[_Column]]) -> dict[str, dict[str, float]]:
    """The numbers behind Stata's labels, for the columns in which all files agree on them."""
    agreed = {}
    for name, parts in columns.items():
        codes = [part.table.codes.get(part.name, {}) for part in parts]
        pairs = {pair for each in codes for pair in each.items()}
        if all(codes) and len(dict(pairs)) == len(pairs):
            agreed[name] = dict(sorted(pairs))
    return agreed
