"""Lines of equally many cells, parsed by Arrow wherever it agrees with Python's `csv`."""

import codecs
import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from optrial import limits
from optrial.tables.cells import starting_with
from optrial.tables.grid import Grid

NO_SEPARATOR = "\x00"
_STAND_IN = "\x1f"  # Arrow does not take NUL for a separator
_BLOCK_BYTES = 1 << 20
_BLOCK_BYTES_PER_COLUMN = 1 << 15


def regular_grid(text: str, separator: str) -> Grid | None:
    """Parse lines that end in a line feed into a grid, or return None if they are irregular."""
    if separator == NO_SEPARATOR:
        if _STAND_IN in text:
            return None
        separator = _STAND_IN
    if separator == " " and (text.startswith(" ") or "  " in text or "\n " in text):
        return None  # a run of spaces divides only once
    try:
        raw = text.encode()
        width = len(next(csv.reader([text[: text.index("\n")]], delimiter=separator)))
    except (UnicodeError, csv.Error):
        return None
    if not 0 < width <= limits.TABLE_COLUMNS or raw.startswith(codecs.BOM_UTF8):
        return None  # Arrow would drop the mark
    padded = b" " in raw
    if b'"' in raw:
        padded = not _well_quoted(raw, separator, padded=False)
        if padded and not _well_quoted(raw, separator, padded=True):
            return None
    try:
        columns = _parse(raw, separator, width)
    except pa.ArrowInvalid:
        return None
    if max(pc.max(pc.binary_length(column)).as_py() for column in columns) > csv.field_size_limit():
        return None
    widths = np.full(len(columns[0]), width, dtype=np.int64)
    if pc.min(pc.binary_length(columns[0])).as_py() == 0:  # Arrow pads an empty line
        ends = np.flatnonzero(np.frombuffer(raw, np.uint8) == ord("\n"))
        widths[np.diff(ends, prepend=-1) == 1] = 0
    if padded:
        columns = [_unpadded(column) for column in columns]
    cells = pd.DataFrame({k: pd.array(column, dtype="str") for k, column in enumerate(columns)})
    return Grid(cells, np.arange(1, len(cells) + 1, dtype=np.int64), widths)


def _unpadded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    padded = starting_with(pd.Series(column, dtype="str"), b" ").any()
    return pc.ascii_ltrim(column, " ") if padded else column


def _well_quoted(raw: bytes, separator: str, padded: bool) -> bool:
    """Whether every opening quote starts its cell, and is closed at that cell's end on that line.

    `csv` drops a cell's opening spaces unless they are in quotes, and Arrow does not say which
    cells were. So they may be either outside quotes (`padded`) or inside, but not both.
    """
    end = rf"\x{ord(separator):02x}\n"
    inside = r'(?:[^"\n]|"")*'
    bare = rf'(?:[^" {end}][^{end}]*)?'
    cell = rf'"(?:(?:[^" \n]|""){inside})?"| *{bare}' if padded else f'"{inside}"|{bare}'
    whole = pa.scalar(raw, pa.large_binary())
    return bool(pc.match_substring_regex(whole, rf"^(?:(?:{cell})[{end}])*$").as_py())


def _parse(raw: bytes, separator: str, width: int) -> list[pa.ChunkedArray]:
    names = [str(k) for k in range(width)]
    block = max(_BLOCK_BYTES, width * _BLOCK_BYTES_PER_COLUMN)
    table = pyarrow.csv.read_csv(
        pa.BufferReader(raw),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
        pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
        ),
    )
    return list(table.columns)
