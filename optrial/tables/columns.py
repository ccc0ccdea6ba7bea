"""Deciding what each column of text holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from optrial.errors import listing
from optrial.numerics.linalg import Bools, Ints
from optrial.tables.dates import AmbiguousDateError, look_like_dates, parse_dates
from optrial.tables.numbers import NumberCells
from optrial.tables.spellings import lookalikes
from optrial.tables.table import as_text, tidy

_MISSING = ["", "na", "n/a", "#n/a", "nan", ".", "null", "<na>"]


@dataclass(frozen=True)
class Typed:
    """A column with a `problem` stays text, and the problem is raised if it is used."""

    values: pd.Series
    kind: str
    problem: str | None = None
    notice: str | None = None


class TextColumn:
    """`wanted` is number, category or date from the user, `id` or `label` from the spec, or
    None."""

    def __init__(self, name: str, cells: pd.Series, lines: Ints, wanted: str | None) -> None:
        self.name, self.lines, self.wanted = name, lines, wanted
        cells = cells.astype("str").fillna("")
        untidy = cells.str.contains(r"[^ -~]|^ | $|  ")
        if untidy.any():
            cells = cells.where(
                ~untidy, cells[untidy].map({c: tidy(c) for c in cells[untidy].unique()})
            )
        empty = cells == "" if wanted in ("id", "category") else cells.str.lower().isin(_MISSING)
        self.cells, self.present = cells.where(~empty), ~empty.to_numpy()
        self.spelled_missing = cells[empty & (cells != "")].unique()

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
        some = self.cells.str.fullmatch("0[0-9]+|[0-9]{16,}").any()
        return bool(some and not self.cells.str.fullmatch("[0-9]+[.,][0-9]+").any())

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
        """`usual_mark` is the decimal mark that the rest of the file points to."""
        if self.wanted == "id":
            return Typed(self.cells, "id")
        if self.numbers is not None:
            return self._as_numbers(self.numbers, given_mark, usual_mark)
        if self.wanted is None and self.cells.dropna().str.lower().isin(["true", "false"]).all():
            truth = (self.cells.str.lower() == "true").astype("boolean").where(self.present)
            return Typed(truth.astype(bool) if self.present.all() else truth, "boolean")
        dated = self.wanted is None and 2 * look_like_dates(self.cells).sum() > self.present.sum()
        return (
            self._as_dates(day_first) if dated or self.wanted == "date" else self._as_categories()
        )

    def _as_numbers(self, numbers: NumberCells, given: str | None, usual: str | None) -> Typed:
        if (stray := self.present & ~numbers.numeric).any():
            return self._stray(stray, "number")
        insisted = max(
            numbers.marks, key=lambda mark: (numbers.fits[mark].sum(), mark), default=None
        )
        mark = given or insisted or usual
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
        return Typed(values, "number")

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
        counts = (
            cells.value_counts(sort=False).sort_index().sort_values(ascending=False, kind="stable")
        )
        spellings = pd.Series(counts.index, index=counts.index)
        usual = spellings.groupby(spellings.str.lower().to_numpy()).transform("first")
        merged, notices = usual[usual != spellings], []
        if len(merged) and self.wanted is None and len(counts) == counts.sum() > 10:
            notices.append(
                "no value repeats, so those that differ only in case were kept apart, like ids:"
                f" {listing(map(repr, merged.index))}."
            )
        elif len(merged):
            cells = cells.map(usual).astype("str")
            pairs = listing(f"{old!r} as {new!r}" for old, new in merged.items())
            notices.append(f"categories that differ only in case were merged: {pairs}.")
        if alike := lookalikes(usual):
            notices.append(alike)
        if self.wanted is None and self._coded:
            notices.append(
                "its digits have leading zeros or are too long for a number, so they were read as "
                f"categories. If they are quantities, set `types: {{{self.name}: number}}`."
            )
        if len(self.spelled_missing):
            notices.append(
                f"{listing(map(repr, self.spelled_missing))} was read as missing. If it is a "
                f"category, set `types: {{{self.name}: category}}`."
            )
        return Typed(cells, "category", notice=" ".join(notices) or None)
