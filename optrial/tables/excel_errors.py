"""The cells of an xlsx sheet that show an error, or whose formula was never calculated.

calamine reads both as empty, which would pass for a missing value. So they are found in the
sheet's XML (ECMA-376, part 1, section 18.3).
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

NOT_AVAILABLE = "#N/A"
UNCALCULATED = "#UNCALCULATED FORMULA"
"""What stands in a cell whose formula has no stored value."""
ERRORS = (
    *("#BLOCKED!", "#BUSY!", "#CALC!", "#CONNECT!", "#DIV/0!", "#ERROR!", "#FIELD!"),
    *("#GETTING_DATA", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#SPILL!", "#UNKNOWN!", "#VALUE!"),
    UNCALCULATED,
)
"""Those that never mean a missing value. A sheet that is saved as CSV has them as text."""

_SUSPECT = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ >/]""")

Place = tuple[int, int]
"""A cell's row and column, from 0."""


def error_cells(archive: zipfile.ZipFile, sheet: str) -> dict[Place, str] | None:
    """Return the error in each such cell of a sheet, or None if the file is not xlsx."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    xml = archive.read(_sheet_path(archive, workbook, sheet))
    if not _SUSPECT.search(xml):
        return {}
    errors: dict[Place, str] = {}
    results: dict[Place, str] = {}
    for place, cell in _cells(xml):
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            errors[place] = value if value in (NOT_AVAILABLE, *ERRORS) else "#ERROR!"
        elif cell.find("{*}f") is not None:
            if value or (cell.get("t") == "str" and value is not None) or cell.findall("{*}is"):
                results[place] = value or ""
            else:
                errors[place] = UNCALCULATED
    # Some libraries store 0 for every formula, and ask Excel to calculate when it opens the file.
    deferred = workbook.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    if deferred and set(results.values()) == {"0"}:
        errors |= dict.fromkeys(results, UNCALCULATED)
    return errors


def _sheet_path(archive: zipfile.ZipFile, workbook: ElementTree.Element, sheet: str) -> str:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    entries = {entry.get("name"): entry for entry in workbook.iterfind("{*}sheets/*")}
    (link,) = (value for key, value in entries[sheet].items() if key.endswith("}id"))
    path = posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/")
    return {name.lower(): name for name in archive.namelist()}[path.lower()]


def _cells(xml: bytes) -> Iterator[tuple[Place, ElementTree.Element]]:
    """A row or a cell that does not give its place follows the one before it."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = _column_number(letters) if letters else column + 1
            yield (row, column), cell
        element.clear()


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
