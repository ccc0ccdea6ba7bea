"""Reading a table from text, Excel, Parquet, Arrow or Stata files, or from a data frame."""

import json
import struct
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from optrial.errors import InputError, Warn, listing
from optrial.spec.base import Reading
from optrial.spec.roles import OTHER_COLUMNS
from optrial.tables.bundle import unpack
from optrial.tables.column_types import Cells, Roles, typed_table
from optrial.tables.compressed import decompressed
from optrial.tables.delimited import read_delimited
from optrial.tables.edges import ENDS, headed, named_ends
from optrial.tables.erased import with_stand_ins, without_erased
from optrial.tables.grid import NoRowsError, find_table
from optrial.tables.native import QUERY_MARK, from_arrow, read_arrow, with_index_as_columns
from optrial.tables.spaces import require_full_rows
from optrial.tables.stacked import stacked_table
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
    if (files := unpack(raw)) is not None:
        table, how = _read_several(files, source, reading, roles, warn, erased)
    else:
        cells, how, corrected = _read_cells(raw, source, reading, roles, warn, erased)
        table, details, columns = typed_table(cells, source, reading, roles)
        how |= details | {"corrected": corrected | columns}
    return with_stand_ins(table, erased) if erased else table, how


def frame_table(frame: pd.DataFrame, name: str, roles: Roles) -> Table:
    """Convert a data frame to a table, under the same rules as a file."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"`{name}` must be a data frame, not {type(frame).__name__}.")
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


def _read_several(
    files: dict[str, bytes],
    source: str,
    reading: Reading,
    roles: Roles,
    warn: Warn,
    erased: Suppression | None,
) -> tuple[Table, dict[str, Any]]:
    """Read the files that match the pattern `source`. Some may have only a header."""
    parts: dict[str, Cells] = {}
    empty = {}
    summarised: dict[str, bool] = {}
    for name, raw in files.items():
        try:
            cells, how, _ = _read_cells(raw, name, reading, roles, warn, erased)
        except NoRowsError as error:
            if not error.names:  # not even a header, as when an upload has only begun
                raise
            empty[name] = error
        else:
            parts |= {name: cells} if len(cells.frame) else {}
            summarised |= {name: "footer" in how} if "header_row" in how else {}
    if len(set(summarised.values())) > 1:
        lacking = listing(name for name, has_summary in summarised.items() if not has_summary)
        raise InputError(
            f"`skip_footer` applies to all the files {source}, but would drop data from {lacking},"
            " whose last row is not a summary. Make the files alike."
        )
    if not parts:
        raise next(iter(empty.values()), InputError(f"{source} has no rows of data."))
    if empty:
        warn(f"Of the files {source}, these have a header but no rows: {listing(empty)}.")
    table, details = stacked_table(parts, source, reading, roles, warn)
    return table, {"files": listing(files, 50), **details, "corrected": {}}


def _read_cells(
    raw: bytes,
    source: str,
    reading: Reading,
    roles: Roles,
    warn: Warn,
    erased: Suppression | None,
) -> _Read:
    """From one file of any format."""
    raw, inside = decompressed(raw, source)
    if raw.startswith((b"PAR1", b"ARROW1\x00", b"<stata_dta>")) or inside.lower().endswith(".dta"):
        cells, how, corrected = _read_typed(raw, source)
        unnamed = cells.names == ["0", "1"]
    else:
        cells, how, corrected = _read_text(raw, source, reading, roles, warn)
        unnamed = reading.header_row is not None
    if _is_edge_list(roles):
        cells = replace(cells, names=named_ends(cells.names, unnamed))
    return without_erased(cells, source, erased) if erased else cells, how, corrected


def _read_text(raw: bytes, source: str, reading: Reading, roles: Roles, warn: Warn) -> _Read:
    """From a workbook or delimited text."""
    edges = _is_edge_list(roles)
    from_workbook = raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    if from_workbook:
        from optrial.tables.workbook import read_workbook

        grid, how = read_workbook(raw, source, reading.sheet, warn)
    else:
        grid, how = read_delimited(raw, source, reading, warn, edges, roles)
    if edges and reading.header_row is None:
        grid = headed(grid)
    located = find_table(grid, source, reading, warn, may_have_units=not edges)
    if how.get("separator") == "space" and not edges:
        require_full_rows(grid, located.lines, source)
    how["header_row"] = located.header_row or None
    if not located.header_row and list(located.body.iloc[0]) == ["0", "1"]:
        warn(
            f"{source} has no header, so its first row is an edge from 0 to 1. If those are"
            " the names that pandas gave its columns, set `header_row`."
        )
    corrected = {}
    if located.summary:
        how["footer"] = located.summary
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
    """From Parquet, Arrow or Stata. A query's result comes as Parquet."""
    kind = {b"PAR1": "parquet", b"ARRO": "arrow"}.get(raw[:4], "stata")
    how: dict[str, Any] = {"format": kind}
    with_points = []
    try:
        if kind == "stata":
            file = read_stata(raw)
        else:
            table = read_arrow(raw, source)
            file = Labelled(from_arrow(table))
            with_points = [field.name for field in table.schema if pa.types.is_decimal(field.type)]
            if mark := json.loads((table.schema.metadata or {}).get(QUERY_MARK, "{}")):
                how = {"format": "query", "id_types": mark["id_types"]}
                with_points = mark["with_points"]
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
    if not len(frame):
        empty = NoRowsError(f"{source} has no rows of data.")
        empty.names = _names(frame)
        raise empty
    levels = frame.columns.difference(file.frame.columns) if file.frame.index.nlevels > 1 else []
    corrected = {tidy(str(name)): "each level of an index is now a column" for name in levels}
    lines = np.arange(1, len(frame) + 1)
    cells = Cells(
        frame,
        _names(frame),
        lines,
        codes=file.codes,
        mixed=file.mixed,
        with_points=list(map(tidy, with_points)),
    )
    return cells, how, corrected
