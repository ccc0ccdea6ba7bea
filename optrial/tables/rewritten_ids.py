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
_YEAR = r"(?:19|20)\d\d"
_PART = rf"[a-z]{{3,9}}|{_YEAR}|\d\d?"
_DATE_PARTS = re.compile(rf"({_PART})(?:[-/. ]|(?<=[a-z])|(?=[a-z]))({_PART})(?:[-/. ]({_PART}))?")
_WRITTEN_DATE = re.compile(
    rf"\d\d?-[A-Z][a-z]{{2}}|[A-Z][a-z]{{2}}-\d\d|{_YEAR}-\d\d-\d\d.*|\d\d?[/.]\d\d?[/.]{_YEAR}"
)
"""The forms in which spreadsheets save a date."""


def loose_form(name: str) -> str:
    """Reduce an id to a form that does not depend on how a spreadsheet saves it.

    0007 and 7 have the same form, as do 1e5 and 100000, or 3-4, MAR4 and 2024-03-04.
    """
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
        high = low
        low = 1
    return f"date {low} {high}" if 1 <= low <= 12 and high <= 31 else None


def is_as_spreadsheets_write(name: str) -> bool:
    """Whether a spreadsheet could have made this id out of another."""
    if _number(name) is None:
        return bool(_WRITTEN_DATE.fullmatch(name))
    if name.isdigit():
        return (name == "0" or name[0] != "0") and not name[15:].strip("0")
    return not re.match(r"\+|0\d|.*\.\d*0$|.*[eE]", name) or bool(_SCIENTIFIC.fullmatch(name))


def rewritten(
    new: Iterable[str], known: Iterable[str], gone: set[str]
) -> Iterator[tuple[str, str]]:
    """Yield each new id that may be a known one in another form, paired with the known one.

    While the known id is still in the table, the new one must be what a spreadsheet would make of
    it: 0007 beside 7 is another person. If it is `gone`, padding with zeros counts too, and so do
    forms that lose much, such as 1.23E+11.
    """
    by_form: dict[str, list[str]] = defaultdict(list)
    for name in known:
        by_form[loose_form(name)].append(name)
    for name in new:
        alike = by_form.get(loose_form(name), [])
        if is_as_spreadsheets_write(name):
            alike = [old for old in alike if old in gone or not is_as_spreadsheets_write(old)]
            alike = alike or _shortened_to(name, gone)
        else:
            alike = [old for old in alike if old in gone and name.lstrip("0") == old.lstrip("0")]
        if alike:
            yield name, min(alike)


def _shortened_to(name: str, ids: set[str]) -> list[str]:
    """The ids that `name` may be, in scientific notation or as a month and a year."""
    if shortened := _SCIENTIFIC.fullmatch(name):
        form = f"{{:.{len(shortened[1] or '')}e}}".format
        return [old for old in ids if form(_number(old) or 0) == form(_number(name))]
    if month := re.fullmatch(r"([A-Z][a-z]{2})-\d\d", name):
        return [old for old in ids if loose_form(old) == loose_form(f"1-{month[1]}")]
    return []
