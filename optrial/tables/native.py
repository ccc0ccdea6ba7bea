"""Columns that come with a type of their own, from Parquet, a database or a data frame."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa

from optrial import limits
from optrial.tables.columns import Typed
from optrial.tables.table import as_typed

EXACT_INTEGERS = 2**53
"""From here on, a double cannot tell every integer from the next."""

QUERY_MARK = b"optrial.query"
"""The key of the metadata that marks a query's result. See `connections/query.py`."""

_CONVERSION_ERRORS = (ValueError, TypeError, OverflowError, pa.ArrowException)


def read_arrow(raw: bytes, source: str) -> pa.Table:
    """Read a Parquet or Arrow (Feather) file."""
    import pyarrow.parquet

    if not raw.startswith(b"PAR1"):
        return pa.ipc.open_file(raw).read_all()
    file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    cells = file.metadata.num_rows * file.metadata.num_columns
    limits.require_within(
        cells, limits.MODEL_CELLS, f"cells in {source}", "Keep only what is needed."
    )
    return file.read(use_pandas_metadata=True)


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """Convert an Arrow table to a data frame, with its index if pandas saved one."""
    for place, field in enumerate(table.schema):
        if (plainer := _convertible(table.column(place))) is not None:
            table = table.set_column(place, field.with_type(plainer.type), plainer)
    try:
        return table.to_pandas(integer_object_nulls=False, types_mapper=_keeping_gaps(table).get)
    except _CONVERSION_ERRORS:  # some column has no counterpart in pandas
        return pd.concat(map(_converted, table.columns), axis=1, keys=table.column_names)


def _convertible(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Restate UUIDs, and Polars' unsigned category codes. Only the newest Arrow converts them."""
    kind = column.type
    if kind == pa.uuid():
        texts = [value and str(value) for value in column.to_pylist()]
        return pa.chunked_array([texts], pa.string())
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        return column.cast(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    return None


def _keeping_gaps(table: pa.Table) -> dict[pa.DataType, pd.api.extensions.ExtensionDtype]:
    """pandas would make doubles of integers with gaps, and so round long ids."""
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    gapped = {column.type for column in table.columns if column.null_count}
    return {kind: nullable[kind] for kind in gapped & nullable.keys()}


def _converted(column: pa.ChunkedArray) -> pd.Series:
    try:
        return column.to_pandas(types_mapper=_keeping_gaps(pa.table([column], ["alone"])).get)
    except _CONVERSION_ERRORS:
        return pd.Series([column.type] * len(column), dtype=object)


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn each named level of the index into a column, unless a column has that name."""
    names = list(frame.index.names)
    levels = [name for name in names if name is not None and name not in frame.columns]
    places = [names.index(name) for name in dict.fromkeys(levels)]
    return (frame.reset_index(places) if places else frame).reset_index(drop=True)


def is_short_float(values: pd.Series) -> bool:
    """Whether it holds numbers in single or half precision."""
    kind = getattr(values.dtype, "numpy_dtype", values.dtype)
    return isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize < 8


def as_shown(values: pd.Series) -> pd.Series:
    """Convert short floats to the doubles that they display as: 0.2, not 0.20000000298."""
    if not is_short_float(values):
        return values
    short = values.to_numpy(getattr(values.dtype, "numpy_dtype", values.dtype), na_value=np.nan)
    texts = pa.array(short).cast(pa.string()) if short.itemsize == 4 else short.astype(str)
    shown = pa.array(texts).cast(pa.float64()).to_numpy()
    whole = short == np.trunc(short)  # a whole number is exact as it stands
    return pd.Series(np.where(whole, short.astype(float), shown), values.index, name=values.name)


def has_long_integers(values: pd.Series) -> bool:
    """Whether some of its integers have too many digits for a double."""
    if not pd.api.types.is_integer_dtype(values) or not values.notna().any():
        return False
    return max(int(values.max()), -int(values.min())) >= EXACT_INTEGERS


def fits_int64(values: pd.Series) -> bool:
    """Whether a column of integers has no missing value, and none too large for int64."""
    return not values.hasnans and int(values.max()) <= np.iinfo(np.int64).max


def native_column(values: pd.Series, wanted: str | None) -> Typed | None:
    """Keep the type that a column came with, or return None if it is to be read as text."""
    types = pd.api.types
    if wanted not in (None, "number", "date"):
        return None
    if types.is_bool_dtype(values):
        return Typed(values, "boolean")
    if types.is_integer_dtype(values) and fits_int64(values):
        return Typed(values.astype("int64"), "number")
    if has_long_integers(values) and wanted is None:
        return None
    if types.is_numeric_dtype(values) and not types.is_complex_dtype(values):
        numbers = pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
        return Typed(
            numbers, "number", "it has an infinite value." if np.isinf(numbers).any() else None
        )
    if types.is_datetime64_any_dtype(values):
        try:
            naive = values.dt.tz_convert(None) if values.dt.tz else values
            return Typed(naive.astype("datetime64[us]"), "date")
        except _CONVERSION_ERRORS:
            return None
    return None


def cells_as_text(values: pd.Series) -> tuple[pd.Series, str | None]:
    """Convert cells to text, and also return a complaint if they are neither text nor numbers."""
    try:
        return as_typed(values), None
    except _CONVERSION_ERRORS:
        cells = values.astype(object)
    binary = cells.map(lambda cell: isinstance(cell, bytes))
    spelled = [cell.hex() if isinstance(cell, bytes) else ascii(cell) for cell in cells]
    what = "binary data" if binary.any() else "values that are neither numbers nor text"
    text = pd.Series(spelled, values.index, "str", values.name).where(cells.notna())
    return text, f"it holds {what}. Decode it, or use another column."
