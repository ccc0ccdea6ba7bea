"""Text whose cells are divided by spaces, as R's `write.table` and many instruments write it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.numerics.linalg import Ints
from optrial.tables.dates import look_like_dates
from optrial.tables.grid import Grid
from optrial.tables.table import fold

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?|NA|NaN|\.")
_SAMPLE = 200


def is_divided_by_spaces(sample: str, named: Collection[str]) -> bool:
    """Whether text without another separator is a table, and not one column of phrases.

    Most lines must split alike, into a column of numbers and another that varies. So "Ann Lee" and
    "10 mg" stay whole. They also do under a header that is one of the columns `named` by the spec.
    """
    lines = list(itertools.islice(filter(None, map(str.strip, sample.split("\n"))), _SAMPLE))
    if {fold(name) for name in named} & {fold(line) for line in lines[:5]}:
        return False
    try:
        rows = list(csv.reader(lines, delimiter=" ", skipinitialspace=True))
    except csv.Error:
        return False
    if len(rows) < 2:
        return False
    width = Counter(map(len, rows[1:])).most_common(1)[0][0]
    regular = [row for row in rows if len(row) == width]
    has_row_names = len(rows[0]) == width - 1 and lines[0].startswith('"')
    header, *body = [rows[0], *regular] if has_row_names else regular
    if width < 2 or not body or len(regular) < len(rows) / 2 or any(map(_NUMBER.fullmatch, header)):
        return False
    if look_like_dates(pd.Series([" ".join(row) for row in body], dtype="str")).all():
        return False
    columns = list(zip(*body, strict=True))
    numeric = [all(map(_NUMBER.fullmatch, column)) for column in columns]
    varied = [len(set(column)) > 1 for column in columns]
    telling = sum(is_numeric or varies for is_numeric, varies in zip(numeric, varied, strict=True))
    return has_row_names or (any(numeric) and telling > 1)


def require_full_rows(grid: Grid, lines: Ints, source: str) -> None:
    """Refuse rows of unequal length: with spaces, nothing shows which cell was left out."""
    widths = grid.widths[np.isin(grid.lines, lines)]
    if (short := widths < widths.max()).any():
        raise InputError(
            f"{source}: row {lines[short.argmax()]} has fewer cells than row"
            f" {lines[widths.argmax()]}. Where spaces divide the cells, write NA for a missing"
            " value, and put quotes around text that has a space."
        )
