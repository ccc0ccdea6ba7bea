"""Numbers that were typed with their unit, such as "30 kg/h", in a column that must be numeric."""

import re
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from optrial.design.steps.build.fixed_runs import KEY
from optrial.design.steps.build.sheet_cells import is_only_mixed, quoted
from optrial.errors import InputError, Warn, listing
from optrial.tables.numbers import NumberCells
from optrial.tables.table import Table

_WORD = r"(?:°\s?)?[^\W\d_]{1,8}(?:\^?-?[23]|\^?-1|[²³]|⁻[¹²³])?"
_CELL = re.compile(
    rf"(?P<number>[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s?(?P<unit>°|(?:/\s?)?{_WORD}(?:\s?[/·*.]\s?{_WORD})*)"
)
_COMMON = re.compile(
    r"[pnµμumcdhkMG]?(?:m|g|s|[lL]|Pa|bar|mol|M|N|J|W|Wh|V|A|Hz|P|St|cal|Ω|ohm|t)"
    r"|(?i:°|[°º]?[CFK]|deg[CF]?|min|mins|h|hr|hrs|d|days?|sec|rpm|psi|atm|ppm|ppb|lbs?|oz|in|ft|ha"
    r"|ac|gal|dB|ml|kg|IU|U)"
)
"""A unit that only some cells have must be one of these. Otherwise it may be a note."""


def without_units(sheet: Table, names: Iterable[str], warn: Warn) -> Table:
    """The sheet with numbers in those of these columns whose cells have one unit after them."""
    for found in dict.fromkeys(filter(None, map(sheet.lookup, names))):
        cells = sheet.frame[found]
        if isinstance(cells.dtype, pd.StringDtype) and is_only_mixed(sheet, found):
            sheet = _stripped(sheet, found, warn)
    return sheet


def with_percentages(sheet: Table, factors: pd.DataFrame, measured: list[str], warn: Warn) -> Table:
    """The sheet with 30% as 30 for a factor whose candidates are on that scale, and else as 0.3."""
    for name in filter(sheet.percentages.__contains__, map(sheet.lookup, measured)):
        warn(f"`{KEY}`: `{name}` was read as fractions, so that 30% is 0.3, in a goal too.")
    for factor, known in factors.items():
        if (found := sheet.lookup(str(factor))) and found in sheet.percentages:
            shares = sheet.frame[found]
            points = (100 * shares).round(10)
            ends = known.min(), known.max()
            if points.between(*ends).sum() > shares.between(*ends).sum():
                warn(f"`{KEY}`: the cells of `{found}` were read as numbers in %.")
                sheet = replace(sheet, frame=sheet.frame.assign(**{found: points}))
    return sheet


def _spelling(unit: str) -> str:
    """Case is ignored, except where it tells milli from mega."""
    plain = unit.replace(" ", "").replace("µ", "u").replace("μ", "u").lstrip("°º") or "°"
    return re.sub(r"^M(?=[WVJPHΩ])", "mega", plain).casefold()


def _stripped(sheet: Table, name: str, warn: Warn) -> Table:
    """The sheet as it is, if the column has anything but numbers and units. Its reader objects."""
    cells = sheet.frame[name]
    matches = [_CELL.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    units = pd.Series([match and match["unit"] for match in matches], dtype="str")
    bare = cells.mask(units.notna(), [match and match["number"] for match in matches]).astype("str")
    scanned = NumberCells.scan(bare)
    if units.isna().all() or (scanned.numeric != cells.notna()).any() or scanned.percent.any():
        return sheet
    spellings = units.map(_spelling, "ignore")
    usual = spellings.mode()[0]
    unit = units[spellings == usual].iloc[0]
    if (other := (units.notna() & (spellings != usual)).to_numpy()).any():
        raise InputError(
            f"`{KEY}`: `{name}` has mixed units ({listing(units.dropna().unique())}). It is in"
            f" {unit} elsewhere, but is {quoted(sheet, name, other)}. Give every value in one unit."
        )
    without = (cells.notna() & units.isna()).to_numpy()
    words = re.findall(r"[^\s\d/·*.^²³⁻¹-]+", unit)
    if without.any() and not all(map(_COMMON.fullmatch, words)):
        return sheet
    marks = scanned.marks
    if len(marks) > 1 or (
        not marks and scanned.two_readings[cells.notna()].any() and bare.str.contains(",").any()
    ):
        raise InputError(
            f"`{KEY}`: it is unclear whether a comma in `{name}` of {sheet.name} marks decimals or"
            " thousands. Write decimals with a point, and thousands without a mark."
        )
    rest = f" So were those without it: {quoted(sheet, name, without)}." if without.any() else ""
    warn(f"`{KEY}`: the cells of `{name}` were read as numbers in {unit}.{rest}")
    return replace(
        sheet,
        frame=sheet.frame.assign(**{name: scanned.values(next(iter(marks), "."))}),
        problems={column: text for column, text in sheet.problems.items() if column != name},
        notices={column: text for column, text in sheet.notices.items() if column != name},
    )
