"""Dates in their usual spellings."""

import string

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Bools
from optrial.tables.cells import matching, may_contain, starting_with

_TIME = (
    r"(?:[ T][0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?:"
    r" ?[AaPp][Mm])?(?:Z|[+-][0-9]{2}:?[0-9]{2})?)?"
)
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*\.?"
_NO_MONTHS_INITIALS = string.ascii_letters.encode().translate(None, b"jfmasondJFMASOND")
_YEAR = r"(?:[0-9]{4}|[0-9]{2})"
_NUMERIC = rf"[0-9]{{1,2}}[-/.][0-9]{{1,2}}[-/.]{_YEAR}{_TIME}"
_CLEAR = (
    rf"(?:[0-9]{{4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}|[0-9]{{1,2}}[- ]?{_MONTH}[- ]?{_YEAR}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}){_TIME}"
)


class AmbiguousDateError(ValueError):
    """Nothing shows whether the day or the month comes first. Its argument is an example."""


def look_like_dates(cells: pd.Series) -> Bools:
    """Mark the cells that are written like a date."""
    if not may_contain(cells, string.digits):
        return np.zeros(len(cells), dtype=bool)
    return matching(cells, f"{_NUMERIC}|{_CLEAR}", ~starting_with(cells, _NO_MONTHS_INITIALS))


def parse_dates(cells: pd.Series, day_first: bool | None) -> pd.Series:
    """Parse dates, with NaT where a cell is not one. Times with an offset become UTC."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype="str")
    texts = texts[look_like_dates(texts)]
    numeric = texts.str.fullmatch(_NUMERIC)
    fields = texts[numeric].str.extract(r"([0-9]+).([0-9]+).(.*)")
    first = fields[0].astype(int)
    second = fields[1].astype(int)
    if day_first is None:
        day_first = bool((first > 12).any())
        if day_first == (second > 12).any() and (first != second).any():
            raise AmbiguousDateError(texts[numeric][first != second].iloc[0])
    day, month = (first, second) if day_first else (second, first)
    spelled = month.astype("str") + "/" + day.astype("str") + "/" + fields[2].astype("str")
    texts[numeric] = spelled.where(month <= 12)
    parsed = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
    return parsed.astype("datetime64[us]").reindex(codes).reset_index(drop=True)
