"""The one reader for every table."""

import io
import struct
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, suggestion
from optrial.numerics.linalg import Ints
from optrial.spec.base import Reading
from optrial.tables.cells import all_digits
from optrial.tables.columns import TextColumn, Typed
from optrial.tables.delimited import read_delimited
from optrial.tables.edges import ENDS, headed, named_ends
from optrial.tables.layout import find_table
from optrial.tables.stata import Labelled, read_stata
from optrial.tables.table import Table, Warn, as_text, as_typed, fold, tidy

Roles = Mapping[str, str]
"""Columns that the spec uses as an `id` (kept exactly as typed) or as a `label` of groups."""


def read_table(
    raw: bytes, source: str, reading: Reading, roles: Roles, warn: Warn
) -> tuple[Table, dict[str, Any]]:
    """The table, and a record of how it was read. The format is told from the content."""
    lines: Ints
    edges = _is_edge_list(roles)
    if raw.startswith((b"PAR1", b"<stata_dta>")) or source.lower().endswith(".dta"):
        file, how = _read_typed(raw, source)
        names = [tidy(str(name)) for name in file.frame.columns]
        lines, unnamed = np.arange(1, len(file.frame) + 1), names == ["0", "1"]
    else:
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            from optrial.tables.workbook import read_workbook

            grid, how = read_workbook(raw, source, reading.sheet)
        else:
            grid, how = read_delimited(raw, source, reading, warn, edges)
        unnamed = reading.header_row is not None
        layout = find_table(headed(grid) if edges and not unnamed else grid, source, reading, warn)
        file, names, lines = Labelled(layout.body), layout.names, layout.lines
        how["header_row"] = layout.header_row or None
        if not layout.header_row and list(file.frame.iloc[0]) == ["0", "1"]:
            warn(
                f"{source} has no header, so its first row is an edge from 0 to 1. If those are"
                " the names that pandas gave its columns, set `header_row`."
            )
    names = named_ends(names, unnamed) if edges else names
    table, details = _typed_table(file, names, lines, source, reading, roles, how.get("separator"))
    return table, how | details


def frame_table(frame: pd.DataFrame, name: str, roles: Roles) -> Table:
    """A data frame from Python, under the same rules as a file."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"`{name}` must be a pandas data frame, not {type(frame).__name__}.")
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    names, lines = [tidy(str(column)) for column in frame.columns], np.arange(len(frame))
    names = named_ends(names, names == ["0", "1"]) if _is_edge_list(roles) else names
    return _typed_table(Labelled(frame), names, lines, name, Reading(), roles, None)[0]


def _is_edge_list(roles: Roles) -> bool:
    return all(roles.get(end) == "id" for end in ENDS)


def _read_typed(raw: bytes, source: str) -> tuple[Labelled, dict[str, Any]]:
    kind = "parquet" if raw.startswith(b"PAR1") else "stata"
    try:
        if kind == "stata":
            return read_stata(raw), {"format": kind}
        import pyarrow.parquet

        shape = pyarrow.parquet.read_metadata(io.BytesIO(raw))
        cells = shape.num_rows * shape.num_columns
        limits.require_within(
            cells, limits.MODEL_CELLS, f"cells in {source}", "Keep only what is needed."
        )
        frame = pd.read_parquet(io.BytesIO(raw))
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
    return Labelled(frame.reset_index(drop=frame.index.name is None)), {"format": kind}


def _native(values: pd.Series, wanted: str | None) -> Typed | None:
    """A column that its file has already typed."""
    types = pd.api.types
    if wanted not in (None, "number", "date"):
        return None
    if types.is_bool_dtype(values):
        return Typed(values, "boolean")
    if types.is_integer_dtype(values) and values.notna().all():
        return Typed(values.astype("int64"), "number")
    if types.is_numeric_dtype(values) and not types.is_complex_dtype(values):
        numbers = pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
        return Typed(
            numbers, "number", "it has an infinite value." if np.isinf(numbers).any() else None
        )
    if types.is_datetime64_any_dtype(values):
        naive = values.dt.tz_convert(None) if values.dt.tz else values
        return Typed(naive.astype("datetime64[us]"), "date")
    return None


def _keeps_ids(values: pd.Series, typed: Typed) -> bool:
    """Whether a column called `id` still reads as it was typed, now that it has a type."""
    if typed.problem:
        return False
    if typed.values.dtype == "int64" and (
        values.dtype == "int64" or all_digits(as_typed(values)).all()
    ):
        return True  # with a leading zero, the digits would not have been taken for numbers
    spelled, cells = as_text(typed.values).fillna(""), as_typed(values).fillna("")
    return bool((spelled == cells).all() or (spelled == cells.str.strip()).all())


def _typed_table(
    file: Labelled,
    names: list[str],
    lines: Ints,
    source: str,
    reading: Reading,
    roles: Roles,
    separator: str | None,
) -> tuple[Table, dict[str, Any]]:
    frame = file.frame
    if not len(frame) or not names:
        raise InputError(f"{source} has no rows of data.")
    for name in reading.types:
        if fold(name) not in map(fold, names):
            raise InputError(f"`types`: {source} has no column `{name}`. {suggestion(name, names)}")
    wishes = {fold(name): kind for name, kind in roles.items()}
    for name, kind in reading.types.items():
        if kind != "category" or wishes.get(fold(name), "id" * (fold(name) == "id")) != "id":
            wishes[fold(name)] = kind
        else:  # unlike categories, ids are never merged
            wishes[fold(name)] = "id"
    columns: list[Typed | TextColumn] = []
    cells = [frame.iloc[:, position].reset_index(drop=True) for position in range(len(names))]
    for position, (name, values) in enumerate(zip(names, cells, strict=True)):
        wanted, mixed = wishes.get(fold(name)), values.name in file.mixed
        if values.name in file.codes and (wanted == "number" or (mixed and wanted == "id")):
            cells[position] = values = file.codes[values.name]
        if isinstance(values.dtype, pd.CategoricalDtype):
            wanted = wanted or "category"
        if values.name in file.mixed:
            wanted = wanted or "number"
        columns.append(_native(values, wanted) or TextColumn(name, as_typed(values), lines, wanted))
    scans = [column.numbers for column in columns if isinstance(column, TextColumn)]
    marks = {
        mark for scan in scans if scan is not None and len(scan.marks) == 1 for mark in scan.marks
    }
    # Where commas divide cells, or cells are typed, the decimal mark is a point unless one
    # shows otherwise.
    default = "." if separator in (",", "none", None) else None
    usual = next(iter(marks)) if len(marks) == 1 and separator is not None else default
    repeats, result = Counter(names), {}
    codes: dict[str, dict[str, float]] = {}
    for name, values, column in zip(names, cells, columns, strict=True):
        maybe_ids = fold(name) == "id" and "id" not in wishes
        if isinstance(column, TextColumn) and not (maybe_ids and column.kind == "category"):
            column = column.typed(reading.decimal, usual, reading.day_first)
        if isinstance(column, TextColumn) or (maybe_ids and not _keeps_ids(values, column)):
            column = TextColumn(name, as_typed(values), lines, "id").typed(None, None, None)
        if values.name in file.mixed and column.problem:
            advice = f"To use the numbers behind its labels, set `types: {{{name}: number}}`."
            column = Typed(column.values, column.kind, f"{column.problem} {advice}")
        elif values.name in file.codes and column.kind == "category":
            pairs = pd.DataFrame({"label": column.values, "code": file.codes[values.name]})
            codes[name] = {k: float(v) for k, v in pairs.dropna().drop_duplicates().to_numpy()}
        if repeats[name] > 1:
            column = Typed(column.values, column.kind, "two columns have this name. Rename one.")
        while name in result:
            name += " (again)"
        result[name] = column
    table = Table(
        pd.DataFrame({name: column.values for name, column in result.items()}),
        source,
        lines,
        {name: column.problem for name, column in result.items() if column.problem},
        {name: column.notice for name, column in result.items() if column.notice},
        codes,
    )
    kinds = {name: column.kind for name, column in result.items()}
    return table, {"decimal": reading.decimal or usual, "rows": len(table), "types": kinds}
