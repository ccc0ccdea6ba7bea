"""Spreadsheets, as a grid of text."""

import io
import re
import zipfile
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from optrial import limits
from optrial.errors import InputError, Warn, listing, suggestion
from optrial.tables.excel_errors import error_cells
from optrial.tables.grid import Grid


def read_workbook(
    raw: bytes, source: str, sheet: str | None, warn: Warn
) -> tuple[Grid, dict[str, Any]]:
    """Read one sheet as a grid of text, and also return a record of which sheet it was."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
        if archive:
            size = sum(entry.file_size for entry in archive.infolist())
            limits.require_within(
                size, limits.FILE_BYTES, f"bytes in {source} unpacked", "Save it as CSV."
            )
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if sheet is None:
            used = [name for name in names if book.get_sheet_by_name(name).height] or names
            if len(used) > 1:
                raise InputError(
                    f"{source} has several sheets ({listing(used)}). Choose one with `sheet`."
                )
            sheet = used[0]
        if sheet not in names:
            raise InputError(
                f"`sheet`: {source} has no sheet {sheet!r}. {suggestion(sheet, names)}"
            )
        rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        errors = error_cells(archive, sheet) if archive else None
    except InputError:
        raise
    except (CalamineError, zipfile.BadZipFile, ParseError, KeyError, ValueError) as error:
        raise InputError(f"{source} cannot be read as a workbook: {error}.") from None
    for row, column in errors or ():
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = ""  # it may hold a 0 that was never calculated
    cells = pd.DataFrame([[cell_text(cell) for cell in row] for row in rows], dtype="str")
    if errors is None and (cells == "").any(axis=None):
        warn(
            f"In {source}, a cell with an error such as #REF! cannot be told from an empty one. If"
            " it has formulas, save it as xlsx."
        )
    widths = np.full(len(cells), cells.shape[1])
    grid = Grid(cells, np.arange(1, len(cells) + 1), widths, errors or {})
    return grid, {"format": "workbook", "sheet": sheet}


def cell_text(cell: object) -> str:
    """Convert a cell to text. A number is written so that its decimal mark cannot be misread."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return re.sub(r" 00:00:00$", "", str(cell))
