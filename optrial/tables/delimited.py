"""CSV and its relatives, as a grid of text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, Warn
from optrial.spec.base import Reading
from optrial.tables.cells import may_contain
from optrial.tables.grid import Grid
from optrial.tables.regular import NO_SEPARATOR, regular_grid
from optrial.tables.spaces import is_divided_by_spaces
from optrial.tables.write import unguarded
from optrial.text import decode

_SEPARATORS = {"tab": "\t", ";": ";", ",": ",", "|": "|"}
_CHUNK = 20_000
_MARGIN = 50
"""Lines at either end of a file that may be titles or notes without making it irregular."""


def read_delimited(
    raw: bytes,
    source: str,
    reading: Reading,
    warn: Warn,
    edges: bool = False,
    named: Collection[str] = (),
) -> tuple[Grid, dict[str, Any]]:
    """Split a text file into cells, and also return its detected encoding and separator.

    A list of `edges` may start with comment lines. `named` are columns that the spec names.
    """
    text, encoding, guessed = decode(raw, source, reading.encoding)
    if guessed and (sample := re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", text)):
        warn(
            f"{source} is not Unicode, and was read as {encoding}. If {sample[0]!r} looks wrong,"
            " set `encoding`."
        )
    text = _with_line_feeds(text).rstrip("\x1a")
    if "\x00" in text:
        raise InputError(f"{source} is not a text table. Save it as CSV, xlsx, Parquet or Stata.")
    separator: str | None = reading.separator
    if hint := re.match(r'"?sep=([\t;,|])"?\n', text):  # Excel's own marker
        text = text[hint.end() - 1 :]
        separator = separator or hint[1].replace("\t", "tab")
    if edges and (comments := re.match(r"(?:[#%](?:[ \t].*)?\n)+", text)):
        count = comments[0].count("\n")
        text = "\n" * count + text[comments.end() :]
        warn(f"{source}: the comments in its first {count} lines were skipped.")
    start = text[:200_000]
    separator = separator or _detect_separator(start)
    if (edges and not reading.separator and _divided_by_blanks(start, separator)) or (
        separator == "none" and is_divided_by_spaces(start, named)
    ):
        separator = "space"
    if separator == "space":
        text = text.replace("\t", " ")
        if " \n" in text or text.endswith(" "):
            text = re.sub(r"(?m) +$", "", text)
    divider = (_SEPARATORS | {"space": " "}).get(separator, NO_SEPARATOR)
    grid = _grid_by_column(text, divider, source) or _grid_by_row(text, divider, source)
    if "'" in text:
        grid = replace(grid, cells=grid.cells.apply(_unguarded))
    return grid, {"format": "text", "encoding": encoding, "separator": separator}


def _with_line_feeds(text: str) -> str:
    if "\r" not in text:
        return text
    simple = text.replace("\r\n", "\n")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in simple else simple


def _unguarded(cells: pd.Series) -> pd.Series:
    """Remove the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    if not may_contain(cells, "'") or not cells.str.startswith("'").any():
        return cells
    return unguarded(cells)


def _reader(text: str, separator: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _detect_separator(sample: str) -> str:
    """Choose the separator that splits the header and the most rows into equally many cells."""
    best = "none"
    most = 0.0
    for name, separator in _SEPARATORS.items():
        try:
            rows = [
                row for row in itertools.islice(_reader(sample, separator, False), 200) if any(row)
            ]
        except csv.Error:
            continue
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        first: list[str] = next((row for row in rows if len(row) > 1), [])
        # A single column of numbers with commas in them has no row of names that splits.
        named = any(re.search(r"[^\W\d_]", cell) for cell in first)
        if width > 1 and count / len(rows) > most + 0.05 and (named or len(rows[0]) > 1):
            best = name
            most = count / len(rows)
        elif not most and len(rows[:1] and rows[0]) > 1 and name != ",":
            best = name
    return "," if best == "none" and "," in sample.partition("\n")[0] else best


def _divided_by_blanks(sample: str, detected: str) -> bool:
    """Whether no separator was found, or some lines have spaces where the others have a tab."""
    if detected != "tab":
        return detected == "none"
    above, _, below = sample.partition("\t")  # two words above the table are a title
    pairs = [
        line for line in below.split("\n")[1:-1] if "\t" not in line and len(line.split()) == 2
    ]
    return bool(pairs or re.search(r"(?m)^ *\S*\d\S* +\S*\d\S* *\n", above))


def _grid_by_column(text: str, separator: str, source: str) -> Grid | None:
    """What `_grid_by_row` gives, but fast; None unless all is regular between the margins."""
    start = 0
    stop = len(text)
    for _ in range(_MARGIN):
        start = text.find("\n", start) + 1
        stop = text.rfind("\n", 0, stop - 1) + 1
        if not 0 < start < stop:
            return None
    while start < stop and text[start] == "\n":  # an empty line does not show the width
        start += 1
    if start == stop or not (middle := regular_grid(text[start:stop], separator)):
        return None
    try:
        top, bottom = (_grid_by_row(end, separator, source) for end in (text[:start], text[stop:]))
    except InputError:  # its row number would not be the file's, or a margin cuts through a cell
        return None
    above = top.lines[-1]
    return Grid(
        _stacked([top.cells, middle.cells, bottom.cells]),
        np.concatenate([top.lines, above + middle.lines, above + middle.lines[-1] + bottom.lines]),
        np.concatenate([top.widths, middle.widths, bottom.widths]),
    )


def _stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts, ignore_index=True).fillna("") if parts else pd.DataFrame()


def _grid_by_row(text: str, separator: str, source: str) -> Grid:
    reader = _reader(text, separator, True)
    chunks = []
    lines = []
    widths = []
    while True:
        rows = []
        try:
            for row in itertools.islice(reader, _CHUNK):
                rows.append(row)
                lines.append(reader.line_num)
                widths.append(len(row))
        except csv.Error as error:
            raise InputError(
                f"{source}, after row {lines[-1] if lines else 0}: {error}. Check the quotes there."
            ) from None
        if not rows:
            break
        advice = "Check `separator`."
        limits.require_within(
            max(widths[-len(rows) :]), limits.TABLE_COLUMNS, f"columns in {source}", advice
        )
        columns = itertools.zip_longest(*rows, fillvalue="")
        chunks.append(
            pd.DataFrame(
                {k: pd.array(cells, dtype="str") for k, cells in enumerate(columns)},
                index=range(len(rows)),
            )
        )
    return Grid(_stacked(chunks), np.array(lines, dtype=np.int64), np.array(widths, dtype=np.int64))
