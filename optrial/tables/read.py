"""The one reader for every table."""

import io
import struct
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, suggestion
from optrial.linalg import Ints
from optrial.spec.base import Reading
from optrial.tables.columns import TextColumn, Typed
from optrial.tables.delimited import read_delimited
from optrial.tables.layout import find_table
from optrial.tables.table import Table, Warn, as_text, fold, tidy

Roles = Mapping[str, str]
"""Columns that the spec uses as an `id` (kept exactly as typed) or as a `label` of groups."""


def read_table(
    raw: bytes, source: str, reading: Reading, roles: Roles, warn: Warn
) -> tuple[Table, dict[str, Any]]:
    """The table, and a record of how it was read. The format is told from the content."""
    lines: Ints
    if raw.startswith((b"PAR1", b"<stata_dta>")) or source.lower().endswith(".dta"):
        frame, how = _read_typed(raw, source)
        names, lines = [tidy(str(name)) for name in frame.columns], np.arange(1, len(frame) + 1)
    else:
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            from optrial.tables.workbook import read_workbook

            grid, how = read_workbook(raw, source, reading.sheet)
        else:
            grid, how = read_delimited(raw, source, reading, warn)
        layout = find_table(grid, source, reading, warn)
        frame, names, lines, how["header_row"] = (
            layout.body,
            layout.names,
            layout.lines,
            layout.header_row,
        )
    table, details = _typed_table(frame, names, lines, source, reading, roles, how.get("separator"))
    return table, how | details


def frame_table(frame: pd.DataFrame, name: str, roles: Roles) -> Table:
    """A data frame from Python, under the same rules as a file."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"`{name}` must be a pandas data frame, not {type(frame).__name__}.")
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    names = [tidy(str(column)) for column in frame.columns]
    return _typed_table(frame, names, np.arange(len(frame)), name, Reading(), roles, None)[0]


def _read_typed(raw: bytes, source: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    kind = "parquet" if raw.startswith(b"PAR1") else "stata"
    try:
        if kind == "stata":
            return _read_stata(raw), {"format": kind}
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
    return frame.reset_index(drop=frame.index.name is None), {"format": kind}


def _read_stata(raw: bytes) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_stata(io.BytesIO(raw))
    for name in frame.select_dtypes("float32"):  # 0.1 as Stata shows it, not 0.10000000149
        frame[name] = frame[name].to_numpy().astype(str).astype(float)
    return frame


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


def _typed_table(
    frame: pd.DataFrame,
    names: list[str],
    lines: Ints,
    source: str,
    reading: Reading,
    roles: Roles,
    separator: str | None,
) -> tuple[Table, dict[str, Any]]:
    if not len(frame) or not names:
        raise InputError(f"{source} has no rows of data.")
    for name in reading.types:
        if fold(name) not in map(fold, names):
            raise InputError(f"`types`: {source} has no column `{name}`. {suggestion(name, names)}")
    wishes = {fold(name): kind for name, kind in {**roles, **reading.types}.items()}
    columns: list[Typed | TextColumn] = []
    for position, name in enumerate(names):
        values, wanted = frame.iloc[:, position].reset_index(drop=True), wishes.get(fold(name))
        if isinstance(values.dtype, pd.CategoricalDtype):
            wanted = wanted or "category"
        text = values if isinstance(values.dtype, pd.StringDtype) else None
        columns.append(
            _native(values, wanted)
            or TextColumn(name, as_text(values) if text is None else text, lines, wanted)
        )
    scans = [column.numbers for column in columns if isinstance(column, TextColumn)]
    marks = {
        mark for scan in scans if scan is not None and len(scan.marks) == 1 for mark in scan.marks
    }
    # Where commas divide cells, or cells are typed, the decimal mark is a point unless one
    # shows otherwise.
    default = "." if separator in (",", "none", None) else None
    usual = next(iter(marks)) if len(marks) == 1 and separator is not None else default
    typed = [
        c if isinstance(c, Typed) else c.typed(reading.decimal, usual, reading.day_first)
        for c in columns
    ]
    repeats, result = Counter(names), {}
    for name, column in zip(names, typed, strict=True):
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
    )
    kinds = {name: column.kind for name, column in result.items()}
    return table, {"decimal": reading.decimal or usual, "rows": len(table), "types": kinds}
