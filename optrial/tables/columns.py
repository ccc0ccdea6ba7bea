"""Deciding what each column of text holds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from optrial.errors import listing
from optrial.numerics.linalg import Bools, Ints
from optrial.tables.cells import (
    VISIBLE_ASCII,
    all_digits,
    byte_lengths,
    matching,
    may_contain,
    only,
    rewritten,
    starting_with,
    surely_only,
)
from optrial.tables.dates import AmbiguousDateError, look_like_dates, parse_dates
from optrial.tables.excel_errors import ERRORS, NOT_AVAILABLE, UNCALCULATED
from optrial.tables.numbers import NumberCells
from optrial.tables.spellings import confusable, lookalikes
from optrial.tables.table import as_text, kept_apart, row_listing, tidy

_SAMPLE = 2000
_MISSING = ["na", "n/a", "#n/a", "nan", ".", "null", "<na>"]
_MISSING_INITIALS = "".join(word[0] + word[0].upper() for word in _MISSING).encode()


@dataclass(frozen=True)
class Typed:
    """A column with its type. One with a `problem` stays text, and raises it only when used."""

    values: pd.Series
    kind: str
    problem: str | None = None
    notice: str | None = None
    numeral_mark: str | None = None
    """For labels that are kept as text but are numbers too, their decimal mark."""
    unavailable: str | None = None
    """Where it has Excel's #N/A, which counts as missing."""
    percent: bool = False
    """Whether the numbers had a % sign, and so were divided by 100."""


class TextColumn:
    """A column of text whose type is to be inferred.

    `wanted` is `number`, `category` or `date` from the user, `id` or `label` from the column's
    role, or None.
    """

    def __init__(
        self,
        name: str,
        cells: pd.Series,
        lines: Ints,
        wanted: str | None,
        from_workbook: bool = False,
    ) -> None:
        self.name = name
        self.lines = lines
        self.wanted = wanted
        cells = cells.astype("str").fillna("")
        if not surely_only(cells, VISIBLE_ASCII):
            cells = rewritten(cells, ~matching(cells, "(?:[!-~]+(?: [!-~]+)*)?"), tidy)
        lengths = byte_lengths(cells)
        spelled = np.zeros(len(cells), dtype=bool)
        self.spelled_missing: list[str] = []
        if wanted not in ("id", "category"):
            spelled = starting_with(cells, _MISSING_INITIALS) & (lengths <= max(map(len, _MISSING)))
        if spelled.any():
            suspects = cells[spelled]
            spelled[spelled] = missing = suspects.str.lower().isin(_MISSING).to_numpy()
            self.spelled_missing = suspects[missing].unique().tolist()
        self.errors = unavailable = np.zeros(len(cells), dtype=bool)
        # In a text file, `types` can insist that these are categories like any other.
        if (from_workbook or wanted != "category") and may_contain(cells, "#"):
            self.errors = cells.isin(ERRORS).to_numpy()
            unavailable = (cells == NOT_AVAILABLE).to_numpy()
        self.unavailable = row_listing(lines[unavailable]) if unavailable.any() else None
        self.spelled_missing = [word for word in self.spelled_missing if word != NOT_AVAILABLE]
        self.present = (lengths > 0) & ~spelled & ~unavailable
        self.cells = only(cells, self.present)

    @cached_property
    def numbers(self) -> NumberCells | None:
        """The cells as numbers, if that is what they mostly are."""
        if self.wanted not in (None, "number"):
            return None
        scanned = NumberCells.scan(self.cells)
        if self.wanted is None and (2 * scanned.numeric.sum() < self.present.sum() or self._coded):
            return None
        return scanned

    @cached_property
    def _coded(self) -> bool:
        """Digits that are not quantities: with leading zeros, or too many to keep."""
        lengths = byte_lengths(self.cells)
        suspect = (starting_with(self.cells, b"0") & (lengths > 1)) | (lengths >= 16)
        some = suspect.any() and (suspect & all_digits(self.cells)).any()
        return bool(some and not matching(self.cells, "[0-9]+[.,][0-9]+").any())

    @cached_property
    def kind(self) -> str:
        """What the column is meant to hold, though some of its cells may not."""
        if self.numbers is not None:
            return "number"
        if self.wanted is not None:
            return self.wanted if self.wanted in ("id", "date") else "category"
        hopeful = (starting_with(self.cells, b"tTfF") == self.present).all()
        if hopeful and self.cells.dropna().str.lower().isin(["true", "false"]).all():
            return "boolean"
        return "date" if 2 * look_like_dates(self.cells).sum() > self.present.sum() else "category"

    def _cell(self, marked: Bools) -> str:
        first = int(np.argmax(marked))
        more = f" (and {marked.sum() - 1:,} more)" if marked.sum() > 1 else ""
        return f"{self.cells.iloc[first]!r} in row {self.lines[first]}{more}"

    def _trouble(self, problem: str) -> Typed:
        return Typed(self.cells, "unclear", problem)

    def _stray(self, marked: Bools, kind: str) -> Typed:
        return self._trouble(
            f"{self._cell(marked)} is not a {kind} like the other cells. Correct it or leave it "
            f"empty; if the column holds categories, set `types: {{{self.name}: category}}`."
        )

    def typed(
        self, given_mark: str | None, usual_mark: str | None, day_first: bool | None
    ) -> Typed:
        """Convert the cells to their type. `usual_mark` is the decimal mark of the other
        columns."""
        found = self._error_cells() or self._by_kind(given_mark, usual_mark, day_first)
        return replace(found, unavailable=self.unavailable)

    def as_labels(self) -> Typed:
        """Convert the cells to categories, whatever most of them look like."""
        return replace(self._error_cells() or self._as_categories(), unavailable=self.unavailable)

    def as_numerals(self, numbers: Typed, mark: str) -> Typed:
        """Keep numbers that name groups as text, if converting would change a label such as
        1.10."""
        labels = as_text(self.cells)
        first = ~labels.duplicated() & self.present
        if labels[first].equals(as_text(numbers.values[first])):
            return numbers
        twins = labels[first][numbers.values[first].duplicated(keep=False)]
        notice = None
        if len(twins):
            notice = kept_apart(self.name, twins)
        return Typed(
            labels, "category", notice=notice, numeral_mark=mark, unavailable=self.unavailable
        )

    def merges_labels(self, numbers: Typed) -> bool:
        """Whether cells such as 1.1 and 1.10 became one number, in a column of few values."""
        if numbers.values.dtype != float or numbers.values[:_SAMPLE].nunique() > _SAMPLE / 2:
            return False
        labels = as_text(pd.Series(self.cells.unique()))
        return bool(labels.nunique() > numbers.values.nunique())

    def _error_cells(self) -> Typed | None:
        if not self.errors.any():
            return None
        if self.cells[self.errors].iloc[0] != UNCALCULATED:
            return self._trouble(
                f"{self._cell(self.errors)} is a spreadsheet's error. Correct it, or empty the cell"
                " if its value is missing."
            )
        place = row_listing(self.lines[(self.cells == UNCALCULATED).to_numpy()])
        return self._trouble(
            f"a formula has no stored value in {place}, as when a script wrote the file. Open it"
            " in a spreadsheet program and save it, or write the values themselves."
        )

    def _by_kind(
        self, given_mark: str | None, usual_mark: str | None, day_first: bool | None
    ) -> Typed:
        if self.kind == "id":
            return Typed(self.cells, "id")
        if self.numbers is not None:
            return self._as_numbers(self.numbers, given_mark, usual_mark)
        if self.kind == "boolean":
            truth = (self.cells.str.lower() == "true").astype("boolean").where(self.present)
            return Typed(truth.astype(bool) if self.present.all() else truth, "boolean")
        return self._as_dates(day_first) if self.kind == "date" else self._as_categories()

    def decimal_mark(self, given: str | None, usual: str | None) -> str | None:
        """Choose the decimal mark: the user's, the one that most cells require, or the file's."""
        numbers = self.numbers
        assert numbers is not None
        insisted = max(
            numbers.marks, key=lambda mark: (numbers.fits[mark].sum(), mark), default=None
        )
        return given or insisted or usual

    def _as_numbers(self, numbers: NumberCells, given: str | None, usual: str | None) -> Typed:
        if (stray := self.present & ~numbers.numeric).any():
            return self._stray(stray, "number")
        mark = self.decimal_mark(given, usual)
        if mark is None and numbers.two_readings.any():
            return self._trouble(
                f"in {self._cell(numbers.two_readings)} the mark may be decimal or divide "
                "thousands. Set `decimal: '.'` or `decimal: ','` for this file."
            )
        mark = mark or "."
        if (other := self.present & ~numbers.fits[mark]).any():
            return self._trouble(
                f"{self._cell(other)} does not use the decimal mark '{mark}' of the other cells. "
                "Correct it, or check `decimal`."
            )
        values = numbers.values(mark)
        if (
            numbers.percent.any()
            and (plain := self.present & ~numbers.percent & (values != 0)).any()
        ):
            return self._trouble(
                f"{self._cell(np.asarray(plain))} has no % sign, but other cells do. Use one form."
            )
        if (huge := np.isinf(values.to_numpy(dtype=float))).any():
            return self._stray(huge, "finite number")
        return Typed(values, "number", percent=bool(numbers.percent.any()))

    def _as_dates(self, day_first: bool | None) -> Typed:
        try:
            dates = parse_dates(self.cells, day_first)
        except AmbiguousDateError as example:
            return self._trouble(
                f"in '{example}' the day or the month may come first. Set `day_first: true` or "
                "`day_first: false` for this file."
            )
        stray = self.present & dates.isna().to_numpy()
        return self._stray(stray, "date") if stray.any() else Typed(dates, "date")

    def _as_categories(self) -> Typed:
        cells = as_text(self.cells) if self.wanted else self.cells
        counts = cells.value_counts(sort=False)
        none_repeats = len(counts) == counts.sum() > 10
        counts = counts[confusable(pd.Series(counts.index))]
        counts = counts.sort_index().sort_values(ascending=False, kind="stable")
        spellings = pd.Series(counts.index, index=counts.index)
        usual = spellings.groupby(spellings.str.lower().to_numpy()).transform("first")
        merged = usual[usual != spellings]
        notices = []
        if len(merged) and self.wanted is None and none_repeats:
            notices.append(
                "no value repeats, so those that differ only in case were kept apart, like ids:"
                f" {listing(map(repr, merged.index))}."
            )
        elif len(merged):
            cells = rewritten(
                cells, cells.isin(merged.index).to_numpy(), merged.to_dict().__getitem__
            )
            pairs = listing(f"{old!r} as {new!r}" for old, new in merged.items())
            notices.append(f"categories that differ only in case were merged: {pairs}.")
        if alike := lookalikes(usual):
            notices.append(alike)
        if self.wanted is None and self._coded:
            notices.append(
                "its digits have leading zeros or are too long for a number, so they were read as "
                f"categories. If they are quantities, set `types: {{{self.name}: number}}`."
            )
        if self.spelled_missing:
            notices.append(
                f"{listing(map(repr, self.spelled_missing))} was read as missing. If it is a "
                f"category, set `types: {{{self.name}: category}}`."
            )
        return Typed(cells, "category", notice=" ".join(notices) or None)
