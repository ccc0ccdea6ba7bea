"""Reading a table from a CSV, Excel, Parquet or Stata file, or from a data frame."""

import struct
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optrial.errors import InputError, Warn
from optrial.spec.base import Reading
from optrial.spec.roles import OTHER_COLUMNS
from optrial.tables.column_types import Cells, Roles, typed_table
from optrial.tables.delimited import read_delimited
from optrial.tables.edges import ENDS, headed, named_ends
from optrial.tables.erased import with_stand_ins, without_erased
from optrial.tables.grid import find_table
from optrial.tables.native import read_parquet, with_index_as_columns
from optrial.tables.stata import Labelled, read_stata
from optrial.tables.suppression import Suppression
from optrial.tables.table import Table, tidy


def read_table(
    raw: bytes,
    source: str,
    reading: Reading,
    roles: Roles,
    warn: Warn,
    erased: Suppression | None = None,
) -> tuple[Table, dict[str, Any]]:
    """Read a table from a file's bytes, and also return a record of how it was read.

    The format is detected from the content, and `source` names the file in messages. The record's
    `corrected` has the columns that earlier releases read differently, with the reason.
    """
    edges = _is_edge_list(roles)
    if raw.startswith((b"PAR1", b"<stata_dta>")) or source.lower().endswith(".dta"):
        cells, how, corrected = _read_typed(raw, source)
        unnamed = cells.names == ["0", "1"]
    else:
        cells, how, corrected = _read_text(raw, source, reading, edges, warn)
        unnamed = reading.header_row is not None
    if edges:
        cells = replace(cells, names=named_ends(cells.names, unnamed))
    if erased:
        cells = without_erased(cells, source, erased)
    table, details, columns = typed_table(cells, source, reading, roles)
    if erased:
        table = with_stand_ins(table, erased)
    return table, how | details | {"corrected": corrected | columns}


def frame_table(frame: pd.DataFrame, name: str, roles: Roles) -> Table:
    """Convert a data frame to a table, under the same rules as a file."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"`{name}` must be a pandas data frame, not {type(frame).__name__}.")
    frame = with_index_as_columns(frame)
    names = _names(frame)
    names = named_ends(names, names == ["0", "1"]) if _is_edge_list(roles) else names
    return typed_table(Cells(frame, names, np.arange(len(frame))), name, Reading(), roles)[0]


def _is_edge_list(roles: Roles) -> bool:
    return all(roles.get(end) == "id" for end in ENDS)


def _names(frame: pd.DataFrame) -> list[str]:
    return [tidy(str(column)) for column in frame.columns]


_Read = tuple[Cells, dict[str, Any], dict[str, str]]
"""The cells, how they were read, and how that has been corrected."""


def _read_text(raw: bytes, source: str, reading: Reading, edges: bool, warn: Warn) -> _Read:
    """From a workbook or delimited text."""
    from_workbook = raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    if from_workbook:
        from optrial.tables.workbook import read_workbook

        grid, how = read_workbook(raw, source, reading.sheet, warn)
    else:
        grid, how = read_delimited(raw, source, reading, warn, edges)
    if edges and reading.header_row is None:
        grid = headed(grid)
    located = find_table(grid, source, reading, warn, may_have_units=not edges)
    how["header_row"] = located.header_row or None
    if not located.header_row and list(located.body.iloc[0]) == ["0", "1"]:
        warn(
            f"{source} has no header, so its first row is an edge from 0 to 1. If those are"
            " the names that pandas gave its columns, set `header_row`."
        )
    corrected = {}
    if located.units_row:
        how["units_row"] = located.units_row
        corrected[OTHER_COLUMNS] = "a row of units of measurement is now skipped"
    cells = Cells(
        frame=located.body,
        names=located.names,
        lines=located.lines,
        separator=how.get("separator"),
        from_workbook=from_workbook,
    )
    return cells, how, corrected


def _read_typed(raw: bytes, source: str) -> _Read:
    """From Parquet or Stata."""
    kind = "parquet" if raw.startswith(b"PAR1") else "stata"
    try:
        file = read_stata(raw) if kind == "stata" else Labelled(read_parquet(raw, source))
    except InputError:
        raise
    except (
        pd.errors.ParserError,
        ValueError,
        OSError,
        KeyError,
        EOFError,
        struct.error,
        StopIteration,
    ) as error:
        raise InputError(f"{source} cannot be read as {kind.title()}: {error}") from None
    frame = with_index_as_columns(file.frame)
    levels = frame.columns.difference(file.frame.columns) if file.frame.index.nlevels > 1 else []
    corrected = {tidy(str(name)): "each level of an index is now a column" for name in levels}
    lines = np.arange(1, len(frame) + 1)
    cells = Cells(frame, _names(frame), lines, codes=file.codes, mixed=file.mixed)
    return cells, {"format": kind}, corrected
