"""Deciding what each column of text holds."""

from dataclasses import dataclass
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
    only,
    rewritten,
    starting_with,
    surely_only,
)
from optrial.tables.dates import AmbiguousDateError, look_like_dates, parse_dates
from optrial.tables.numbers import NumberCells
from optrial.tables.spellings import confusable, lookalikes
from optrial.tables.table import as_text, tidy

_MISSING = ["na", "n/a", "#n/a", "nan", ".", "null", "<na>"]
_MISSING_INITIALS = "".join(word[0] + word[0].upper() for word in _MISSING).encode()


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
        if not surely_only(cells, VISIBLE_ASCII):
            cells = rewritten(cells, ~matching(cells, "(?:[!-~]+(?: [!-~]+)*)?"), tidy)
        lengths, spelled = byte_lengths(cells), np.zeros(len(cells), dtype=bool)
        self.spelled_missing: list[str] = []
        if wanted not in ("id", "category"):
            spelled = starting_with(cells, _MISSING_INITIALS) & (lengths <= max(map(len, _MISSING)))
        if spelled.any():
            suspects = cells[spelled]
            spelled[spelled] = missing = suspects.str.lower().isin(_MISSING).to_numpy()
            self.spelled_missing = suspects[missing].unique().tolist()
        self.present = (lengths > 0) & ~spelled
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
        """`usual_mark` is the decimal mark that the rest of the file points to."""
        if self.kind == "id":
            return Typed(self.cells, "id")
        if self.numbers is not None:
            return self._as_numbers(self.numbers, given_mark, usual_mark)
        if self.kind == "boolean":
            truth = (self.cells.str.lower() == "true").astype("boolean").where(self.present)
            return Typed(truth.astype(bool) if self.present.all() else truth, "boolean")
        return self._as_dates(day_first) if self.kind == "date" else self._as_categories()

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
        counts = cells.value_counts(sort=False)
        none_repeats = len(counts) == counts.sum() > 10
        counts = counts[confusable(pd.Series(counts.index))]
        counts = counts.sort_index().sort_values(ascending=False, kind="stable")
        spellings = pd.Series(counts.index, index=counts.index)
        usual = spellings.groupby(spellings.str.lower().to_numpy()).transform("first")
        merged, notices = usual[usual != spellings], []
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
