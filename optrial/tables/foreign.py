"""Frames of other libraries, such as Arrow, Polars and DuckDB, as pandas frames."""

from typing import Any

import narwhals
import pandas as pd
import pyarrow as pa

from optrial.tables.native import from_arrow


def as_pandas(given: object) -> object:
    """Convert another library's frame, collecting a lazy one. Anything else is left as it is."""
    if isinstance(given, pd.DataFrame | pd.Series):
        return given
    frame: Any = narwhals.from_native(given, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.DataFrame):
        return from_arrow(frame.to_arrow())
    if hasattr(given, "__arrow_c_stream__"):  # Arrow's interface, which a single column has too
        stream = pa.chunked_array(given)
        if pa.types.is_struct(stream.type):
            return from_arrow(pa.Table.from_struct_array(stream))
        column = from_arrow(pa.table([stream], ["column"]))["column"]
        return column.rename(getattr(given, "name", None) or None)
    return given
