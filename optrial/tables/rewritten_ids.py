"""Ids that a spreadsheet took for numbers or dates, and saved in another form."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

_NUMBER = re.compile(r"[-+]?(?:\d{1,3}(?:,\d{3})+|\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?")
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?[eE]\+\d+")
_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
]
_WRITTEN_DATE = re.compile(r"\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d|\d+[-/.]\d+[-/.]\d+.*")
_DATE_PARTS = re.compile(r"([a-z]{3,9}|\d{1,4})[-/. ]?([a-z]{3,9}|\d{1,4})(?:[-/. ](\d{1,4}))?")


def loose_form(name: str) -> str:
    """What is left of an id whichever way a spreadsheet saves it: 0007 and 7 share it, as do 1e5
    and 100000, or 3-4, MAR4 and 2024-03-04."""
    if (number := _number(name)) is not None:
        return f"{number:.14e}"  # a spreadsheet keeps 15 digits
    return _day_and_month(name) or name


def _number(name: str) -> float | None:
    if not _NUMBER.fullmatch(name):
        return None
    grouped = re.fullmatch(r"[-+]?\d{1,3}(,\d{3})+", name)
    digits = name.replace(",", "" if grouped else ".")
    if digits.isdigit() and len(whole := digits.lstrip("0")) > 15:
        digits = whole[:15].ljust(len(whole), "0")
    return float(digits)


def _day_and_month(name: str) -> str | None:
    """In rising order and without the year, since a spreadsheet guesses both."""
    found = _DATE_PARTS.fullmatch(name.lower().removesuffix(" 00:00:00"))
    if not found or name.isdigit():
        return None
    parts = [part for part in found.groups() if part]
    numbers = []
    for part in parts:
        months = [k for k, month in enumerate(_MONTHS, 1) if month.startswith(part)]
        if not (part.isdigit() or months):
            return None
        numbers.append(int(part) if part.isdigit() else months[0])
    if len(numbers) == 3:
        del numbers[0 if len(parts[0]) == 4 and parts[0].isdigit() else 2]
    low, high = sorted(numbers)
    if high > 31:  # a month and a year, which becomes the first of that month
        low, high = 1, low
    return f"date {low} {high}" if 1 <= low <= 12 and high <= 31 else None


def rewritten(
    new: Iterable[str], known: Iterable[str], gone: set[str]
) -> Iterator[tuple[str, str]]:
    """Each new id that may be a known one in another form, with that one.

    Forms that lose much, such as a date or 1.23E+11, count only for ids that are `gone` from the
    table: 3-4 and 4-3 may well be two people.
    """
    by_form: dict[str, list[str]] = defaultdict(list)
    for name in known:
        by_form[loose_form(name)].append(name)
    for name in new:
        form = loose_form(name)
        alike = [old for old in by_form.get(form, ()) if old in gone or _is_plainer(name, old)]
        if not alike and (shortened := _SCIENTIFIC.fullmatch(name)):
            digits = len(shortened[1] or "")
            rounded = f"{_number(name):.{digits}e}"
            alike = [old for old in gone if f"{_number(old) or 0:.{digits}e}" == rounded]
        if not alike and (month := re.fullmatch(r"([A-Z][a-z]{2})-\d\d", name)):
            # A month and a year, as in Nov-19, stands for the first of that month.
            alike = [old for old in by_form.get(loose_form(f"1-{month[1]}"), ()) if old in gone]
        if alike:
            yield name, min(alike)


def _is_plainer(name: str, old: str) -> bool:
    """Whether a spreadsheet would write `old` as `name`, and not the other way round."""
    if _number(name) is None:
        return bool(_WRITTEN_DATE.fullmatch(name)) and not _WRITTEN_DATE.fullmatch(old)
    if old.isdigit() and old[0] != "0":  # only digits beyond the fifteenth could be lost
        return not name.isdigit() or (name[0] != "0" and not name[15:].strip("0"))
    return not re.match(r"\+|0\d|.*\.\d*0$", name)
