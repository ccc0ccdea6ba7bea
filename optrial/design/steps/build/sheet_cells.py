"""Reading a filled-in run sheet's numbers, and quoting its cells in messages."""

import numpy as np
import pandas as pd

from optrial.errors import InputError, Warn, listing
from optrial.numerics.linalg import Bools, Floats
from optrial.tables.numbers import NumberCells
from optrial.tables.table import Table, as_text

_WORDS = ["yes", "no", "true", "false"]


def quoted(sheet: Table, name: str, marked: Bools) -> str:
    """The marked cells of a column, each value with its own rows: "1750 in row 8 of done.csv"."""
    column = sheet.frame[sheet.find(name, name)][marked]
    texts = as_text(column).fillna("")
    if isinstance(column.dtype, pd.StringDtype):
        texts = texts.map(repr)
    rows = pd.Series(sheet.lines[marked]).groupby(texts.to_numpy(), sort=False).unique()
    places = [
        f"{text} in row{'s' * (len(lines) > 1)} {listing(lines)}" for text, lines in rows.items()
    ]
    rest = f" and {len(places) - 5:,} other values" * (len(places) > 6)
    return f"{'; '.join(places[: 5 if rest else 6])}{rest} of {sheet.name}"


def is_only_mixed(sheet: Table, column: str) -> bool:
    """Whether the reader has no complaint about a column, except perhaps that its type is unclear.

    The cells are then still the text that was typed.
    """
    problem = sheet.problems.get(column)
    return problem is None or "category}" in problem or "`day_first" in problem


def _refuse_words(sheet: Table, name: str, key: str, is_response: bool) -> None:
    """Refuses words among numbers. The reader's advice, to read them as categories, cannot help."""
    found = sheet.find(name, key)
    cells = sheet.frame[found]
    if not isinstance(cells.dtype, pd.StringDtype) or found in sheet.codes:
        return
    if not is_only_mixed(sheet, found):
        return
    present = cells.notna().to_numpy()
    stray = present & ~NumberCells.scan(cells).numeric
    wanted = "a number"
    if is_response:
        words = cells.str.lower().isin(_WORDS).to_numpy()
        binary = words | cells.isin(["0", "1"]).to_numpy()
        if words.any() and 2 * binary.sum() > present.sum():
            stray = present & ~binary
            wanted = "yes/no, true/false or 1/0"
    if stray.any():
        mend = ", or leave it empty if the run has no result yet" * is_response
        raise InputError(
            f"`{key}`: `{name}` must be {wanted}, but is {quoted(sheet, name, stray)}. Correct"
            f" that{mend}."
        )


def setting_numbers(sheet: Table, name: str, key: str, warn: Warn) -> Floats:
    """Reads a column that needs a number in every row."""
    _refuse_words(sheet, name, key, is_response=False)
    return sheet.numbers(name, key, warn)


def response_numbers(sheet: Table, name: str, key: str, warn: Warn) -> Floats:
    """Reads a column of results, with yes and no as 1 and 0, and NaN where there is none yet."""
    _refuse_words(sheet, name, key, is_response=True)
    found = sheet.find(name, key)
    if found not in sheet.problems and sheet.column(name, key, warn, complete=False).isna().all():
        return np.full(len(sheet), np.nan)
    return sheet.outcomes(name, key, warn)
