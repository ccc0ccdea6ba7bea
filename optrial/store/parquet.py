"""Frames, symmetric matrices and plain arrays in Parquet."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from optrial.numerics.linalg import Floats

_CHUNK = 2_000_000
_LISTS = {
    "floats": pa.float64(),
    "integers": pa.int64(),
    "booleans": pa.bool_(),
    "texts": pa.string(),
}
_COLUMN_OF = {"f": "floats", "i": "integers", "u": "integers", "b": "booleans", "O": "texts"}


class Rows(Protocol):
    """A square matrix that is read a slice of rows at a time, so it need not fit in memory."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Floats: ...


def write_frame(frame: pd.DataFrame | pa.Table, path: Path) -> None:
    """Write a table as Parquet, in such a way that the same cells give the same bytes."""
    if isinstance(frame, pa.Table):  # large tables of numbers, which do not compress
        pq.write_table(
            frame,
            path,
            use_dictionary=False,
            write_statistics=False,
            compression="none",
            write_batch_size=2**16,
        )
        return
    # Without pandas' own metadata, the same cells give the same bytes.
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    pq.write_table(table.combine_chunks(), path)


def read_frame(path: Path) -> pd.DataFrame:
    """Read a Parquet table. Boolean and 8-bit columns with missing values keep their type."""
    table = pq.ParquetFile(path).read()
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count and column.type in (pa.bool_(), pa.int8()):
            frame[name] = frame[name].astype("boolean" if column.type == pa.bool_() else "Int8")
    return frame


def write_matrix(matrix: Rows, path: Path) -> None:
    """Write the non-zero entries of a symmetric matrix's upper triangle as `row`, `col`,
    `value`."""
    columns = [("row", pa.int32()), ("col", pa.int32()), ("value", pa.float64())]
    schema = pa.schema(columns, {"size": str(len(matrix))})
    step = max(_CHUNK // len(matrix), 1)
    packed = {"row": "DELTA_BINARY_PACKED", "col": "DELTA_BINARY_PACKED"}
    with pq.ParquetWriter(path, schema, use_dictionary=["value"], column_encoding=packed) as writer:
        for start in range(0, len(matrix), step):
            strip = matrix[start : start + step][:, start:]
            cols, rows = (
                np.arange(start, start + size, dtype=np.int32) for size in strip.shape[::-1]
            )
            kept = (strip != 0) & (cols >= rows[:, None])
            entries = [
                np.repeat(rows, kept.sum(axis=1)),
                np.broadcast_to(cols, kept.shape)[kept],
                strip[kept],
            ]
            writer.write_table(pa.table(entries, schema=schema))


def read_matrix(path: Path) -> Floats:
    """Read the symmetric matrix that `write_matrix` wrote."""
    file = pq.ParquetFile(path)
    matrix = np.zeros((int(file.schema_arrow.metadata[b"size"]),) * 2)
    for batch in file.iter_batches(_CHUNK):
        rows, cols, values = (column.to_numpy() for column in batch.columns)
        matrix[rows, cols] = matrix[cols, rows] = values
    return matrix


def write_arrays(arrays: Mapping[str, Any], path: Path) -> None:
    """Write named flat arrays to one file. Each row holds a piece, in the column for its type."""
    pieces = [
        (name, values[start : start + _CHUNK])
        for name, values in arrays.items()
        for start in range(0, max(len(values), 1), _CHUNK)
    ]
    columns = {"name": pa.array([name for name, _ in pieces])}
    for column, kind in _LISTS.items():
        cells = [piece if _COLUMN_OF[piece.dtype.kind] == column else None for _, piece in pieces]
        lists = [pa.array(piece, kind) for piece in cells if piece is not None]
        ends = np.cumsum([0, *(0 if piece is None else len(piece) for piece in cells)])
        columns[column] = pa.LargeListArray.from_arrays(
            ends, pa.concat_arrays(lists or [pa.array([], kind)])
        )
    pq.write_table(pa.table(columns), path)


def read_arrays(path: Path) -> dict[str, Any]:
    """Read the flat arrays that `write_arrays` wrote, by name."""
    pieces: dict[str, list[Any]] = {}
    for batch in pq.ParquetFile(path).iter_batches(4):
        for row, name in enumerate(batch["name"].to_pylist()):
            cell = max((batch[column][row].values for column in _LISTS), key=len)
            pieces.setdefault(name, []).append(cell.to_numpy(zero_copy_only=False))
    return {name: np.concatenate(parts) for name, parts in pieces.items()}
