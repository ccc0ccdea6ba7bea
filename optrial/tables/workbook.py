"""Spreadsheets, as a grid of text."""

import io
import re
import zipfile
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from optrial import limits
from optrial.errors import InputError, listing, suggestion
from optrial.tables.layout import Grid


def read_workbook(raw: bytes, source: str, sheet: str | None) -> tuple[Grid, dict[str, Any]]:
    try:
        if raw.startswith(b"PK"):
            size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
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
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} cannot be read as a workbook: {error}.") from None
    cells = pd.DataFrame([[cell_text(cell) for cell in row] for row in rows], dtype="str")
    grid = Grid(cells, np.arange(1, len(cells) + 1), np.full(len(cells), cells.shape[1]))
    return grid, {"format": "workbook", "sheet": sheet}


def cell_text(cell: object) -> str:
    """A cell as text. A true number is spelled so that no decimal mark can be misread."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return re.sub(r" 00:00:00$", "", str(cell))
