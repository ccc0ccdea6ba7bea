"""A row under the header that gives each column's unit of measurement, such as kg or (°C)."""

import re

import pandas as pd

from optrial.errors import Warn, listing
from optrial.tables.numbers import NumberCells
from optrial.tables.table import tidy

_PREFIXED = r"[pnuµμmcdhkMG]?(?:g|m|[lL]|s|mol|M|N|Pa|J|W|Wh|V|A|Hz|K|bar|cal|Eq|I?U|Gy|B|S|Ω)"
_WORDS = (
    r"%|‰|[$€£¥]|[°º] ?[CFK]?|deg(?:rees?)? ?[CF]?|[CFt]|(?i:mmHg|bpm|rpm|pp[mb]|psi|atm|pH|ha|ft"
    r"|in|oz|lbs?|kgs?|usd|eur|gbp|chf|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|wks?"
    r"|weeks?|months?|y|yrs?|years?|percent|points?|units?|counts?|score|grams?|litres?|liters?"
    r"|met(?:er|re)s?|wt ?%|vol ?%)"
)
_FACTOR = rf"(?:{_PREFIXED}|{_WORDS})(?:\^?-?[1-3]|[⁻]?[¹²³])?"
_UNIT = re.compile(
    rf"(?:in |1/)?{_FACTOR}(?:(?: ?[/·*.] ?| per | ){_FACTOR})*|[(\[].*[^\W\d].*[)\]]|[(\[].[)\]]"
)
_FILLER = re.compile(r"[-–—/]*|[(\[]-?[)\]]")


def starts_with_units(body: pd.DataFrame, place: str, warn: Warn) -> bool:
    """Whether the first row holds units, and is to be skipped. `place` words where it is.

    Such a row has no number, and has words above some numbers. If these are not all known as
    units, the row stays, since it may be a participant's.
    """
    cells = pd.Series([tidy(cell) for cell in body.iloc[0]], body.columns, "str")
    words = cells[[not _FILLER.fullmatch(cell) for cell in cells]]
    if len(body) < 2 or not len(words) or NumberCells.scan(words).numeric.any():
        return False
    if not (above := [column for column in words.index if _holds_numbers(body[column])]):
        return False
    quoted = listing(map(repr, words))
    others = words.drop(above)
    if any((body[column].iloc[1:] == word).any() for column, word in others.items()):
        return False  # such as an arm's name
    if all(_UNIT.fullmatch(word) for word in words):
        warn(
            f"{place} was skipped, since it holds units of measurement: {quoted}. If it is data,"
            " set `units_row: false` for this file."
        )
        return True
    if any(_UNIT.fullmatch(word) for word in words[above]):
        warn(
            f"{place} was read as data, but it may hold units of measurement: {quoted}. If so, set"
            " `units_row: true` for this file."
        )
    return False


def _holds_numbers(column: pd.Series) -> bool:
    cells = column.iloc[1:].str.strip()
    cells = cells[cells != ""]
    return bool(2 * NumberCells.scan(cells).numeric.sum() > len(cells))
