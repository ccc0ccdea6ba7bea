"""A user's table, with typed columns. A problem in a column is raised only when it is used."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from optrial.errors import InputError, Warn, listing, suggestion
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.tables.cells import may_contain
from optrial.tables.excel_errors import ERRORS, NOT_AVAILABLE
from optrial.tables.numbers import NumberCells

_ARMS = {"1": 1.0, "true": 1.0, "yes": 1.0, "0": 0.0, "false": 0.0, "no": 0.0}


def tidy(text: str) -> str:
    """Remove stray and invisible spaces, and normalise accents."""
    visible = text.replace("\u200b", "").replace("\ufeff", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: str) -> str:
    """Tidy a name and lower its case, for comparing it with others."""
    return tidy(text).casefold()


def label_key(text: str) -> str:
    """Normalise a label for matching. Case is ignored, and 7.0 equals 7."""
    return re.sub(r"^(-?[0-9]+)\.0+$", r"\1", fold(text))


def as_text(column: pd.Series) -> pd.Series:
    """Convert values to text so that 7, 7.0 and "7" agree. Missing values stay missing."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.astype("str").where(column.notna())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and column.dtype.isnative:
        digits = pa.array(column.to_numpy()).cast(pa.large_string())
        return pd.Series(digits, column.index, "str", column.name)
    text = column.astype("str")
    if not may_contain(text, "."):
        return text
    return text.str.replace(r"^(-?[0-9]+)\.0+$", r"\1", regex=True)


def as_typed(column: pd.Series) -> pd.Series:
    """Convert values to text as `as_text` does, but leave a column of text exactly as it is."""
    return column if isinstance(column.dtype, pd.StringDtype) else as_text(column)


def row_listing(lines: Ints) -> str:
    """List line numbers for a message, as in "rows 3, 8"."""
    return f"{'row' if len(lines) == 1 else 'rows'} {listing(lines)}"


def kept_apart(column: str, labels: pd.Series) -> str:
    """Word the notice for labels that differ as text but not as numbers."""
    return (
        f"it names groups, so the labels {listing(sorted(labels))} were kept apart, though some are"
        f" the same number. If it holds quantities, set `types: {{{column}: number}}`."
    )


@dataclass(frozen=True)
class Table:
    """A table of numbers, booleans, dates and text. `lines` has each row's line in the file.

    `codes` has, for each Stata column that is labelled, the number behind each label.
    `numerals` has the decimal mark of each column of labels that are numbers too, but that a
    number would not spell alike, such as 1.10. Those are kept as text.
    `unavailable` says where a column had Excel's #N/A, which was read as missing.
    `spellings` has, by line, the labels of each column whose type would lose some, in case it is
    asked for them later: numbers that merge, or words among numbers.
    `percentages` are the columns whose numbers had a % sign, and so were divided by 100.
    `offsets` has, for a table that was stacked from several files, what was added to each's lines.
    """

    frame: pd.DataFrame
    name: str
    lines: Ints
    problems: dict[str, str] = field(default_factory=dict)
    notices: dict[str, str] = field(default_factory=dict)
    codes: dict[str, dict[str, float]] = field(default_factory=dict)
    numerals: dict[str, str] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    spellings: dict[str, pd.Series] = field(default_factory=dict)
    percentages: list[str] = field(default_factory=list)
    offsets: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> "Table":
        """Wrap a data frame whose columns already have those types."""
        return cls(frame.reset_index(drop=True), name, np.arange(1, len(frame) + 1))

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def erased(self) -> Bools:
        """The rows that stand in for erased people. No file has them, so their lines are
        negative."""
        return np.asarray(self.lines < 0)

    def rows(self, chosen: Ints | Bools) -> "Table":
        """Return a table of the chosen rows."""
        return replace(
            self, frame=self.frame.iloc[chosen].reset_index(drop=True), lines=self.lines[chosen]
        )

    def place(self, marked: Any) -> str:
        """Say for a message where the marked rows are, as in "rows 3, 8 of units.csv"."""
        lines = self.lines[np.asarray(marked, dtype=bool)]
        if not self.offsets:
            return f"{row_listing(lines)} of {self.name}"
        files = list(self.offsets)
        holder = np.maximum(np.searchsorted(list(self.offsets.values()), lines) - 1, 0)
        places = [
            f"{row_listing(lines[holder == k] - self.offsets[files[k]])} of {files[k]}"
            for k in np.unique(holder)
        ]
        return listing(places, 3)

    def lookup(self, name: str) -> str | None:
        """Find a column by name, ignoring case and spacing. Returns None if there is none."""
        if name in self.frame.columns:
            return name
        matches = [column for column in self.frame.columns if fold(column) == fold(name)]
        if len(matches) > 1:
            raise InputError(
                f"`{name}` could be any of {listing(matches)} in {self.name}. Match its case."
            )
        return str(matches[0]) if matches else None

    def find(self, name: str, key: str) -> str:
        """Find a column as `lookup` does, or raise an error that names the setting `key`."""
        if (found := self.lookup(name)) is None:
            raise InputError(
                f"`{key}`: {self.name} has no column `{name}`."
                f" {suggestion(name, self.frame.columns)}"
            )
        return found

    def column(self, name: str, key: str, warn: Warn, complete: bool = True) -> pd.Series:
        """Return a column for the setting `key`, raising its problem and giving its warnings.

        If `complete`, a missing value is an error too.
        """
        found = self.find(name, key)
        if found in self.problems:
            raise InputError(f"{self.name}, column `{found}`: {self.problems[found]}")
        if found in self.notices:
            warn(f"{self.name}, column `{found}`: {self.notices[found]}")
        self._mention_unavailable(found, warn)
        values = self.frame[found]
        if complete and (blank := values.isna() & ~self.erased).any():
            raise InputError(f"`{key}`: `{found}` is missing in {self.place(blank)}. Fill it in.")
        return values

    def _mention_unavailable(self, found: str, warn: Warn) -> None:
        if place := self.unavailable.get(found):
            warn(
                f"{self.name}, column `{found}`: {NOT_AVAILABLE} in {place} was read as missing."
                " If a lookup failed there, correct it."
            )

    def quantities(self, column: pd.Series) -> pd.Series:
        """Convert a column of numeric labels to numbers. Any other is returned as it is."""
        if column.name not in self.numerals:
            return column
        cells = column.reset_index(drop=True)
        numbers = NumberCells.scan(cells).values(self.numerals[column.name])
        return numbers.set_axis(column.index).rename(column.name)

    def as_labels(self, name: str, key: str, warn: Warn) -> pd.Series:
        """Return a column that names groups, as it was typed if its type would merge labels.

        Values may be missing.
        """
        found = self.find(name, key)
        if found not in self.spellings:
            return self.column(name, key, warn, complete=False)
        column = self.frame[found]
        labels = self.spellings[found].reindex(self.lines).set_axis(column.index)
        self._mention_unavailable(found, warn)
        first = ~labels.duplicated() & labels.notna()
        if len(twins := labels[first][column[first].duplicated(keep=False)]):
            warn(f"{self.name}, column `{found}`: {kept_apart(found, twins)}")
        return labels.fillna(as_text(column)).rename(found)

    def equal_numerals(self, column: pd.Series) -> list[str]:
        """List labels in the column that are the same number, such as 1.1 and 1.10."""
        if column.name not in self.numerals:
            return []
        labels = column.dropna().drop_duplicates()
        numbers = self.quantities(labels)
        shared = numbers[numbers.duplicated()]
        return sorted(labels[numbers == shared.iloc[0]]) if len(shared) else []

    def _decoded(self, name: str, key: str) -> "Table":
        """With a labelled 0/1 column as its codes, whatever the labels say."""
        found = self.find(name, key)
        codes = self.codes.get(found, {})
        if others := [label for label, code in codes.items() if code not in (0, 1)]:
            if {0, 1} <= set(codes.values()) and len(others) == 1:
                marked = self.frame[found] == others[0]
                raise InputError(
                    f"`{key}`: `{found}` is coded 0/1, but is {others[0]!r}"
                    f" ({codes[others[0]]:g}) in {self.place(marked)}. Recode that, or make it"
                    " missing."
                )
            return self
        if not codes:
            return self
        frame = pd.DataFrame({found: self.frame[found].map(codes).astype(float)})
        return Table(frame, self.name, self.lines)

    def numbers(self, name: str, key: str, warn: Warn, complete: bool = True) -> Floats:
        """Return a numeric column as floats. Missing values are NaN, or an error if `complete`."""
        values = self.quantities(self._decoded(name, key).column(name, key, warn, complete))
        if not pd.api.types.is_numeric_dtype(values):
            wrong = values.notna() & pd.to_numeric(values, errors="coerce").isna()
            shown = wrong if wrong.any() else values.notna()
            raise InputError(
                f"`{key}`: `{name}` must hold numbers, but has {values[shown].iloc[0]!r} in "
                f"{self.place(shown)}. If these are numbers, set `types: {{{name}: number}}`."
            )
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))

    def outcomes(self, name: str, key: str, warn: Warn) -> Floats:
        """Return outcomes as floats, with yes/no and true/false as 1/0, and NaN where missing."""
        values = self._decoded(name, key).frame[self.find(name, key)].dropna()
        if isinstance(values.dtype, pd.StringDtype):
            words = values.str.lower().isin(["yes", "no", "true", "false"])
            if words.sum() > len(values) / 2 or (
                words.any() and values.str.lower().isin(_ARMS).all()
            ):
                return self.arms(name, key, warn, complete=False)
        return self.numbers(name, key, warn, complete=False)

    def labels(self, name: str, key: str, warn: Warn) -> list[str]:
        """Return a column without missing values as text."""
        return list(as_text(self.column(name, key, warn)).tolist())

    def arms_named(self, name: str, key: str, arms: list[str] | None, warn: Warn) -> Floats:
        """Return each row's index in `arms`, or 1 or 0 if they have no names; NaN where empty."""
        if arms is None:
            return self.arms(name, key, warn, complete=False)
        codes, texts = pd.factorize(as_text(self.column(name, key, warn, complete=False)))
        places = []
        known = [label_key(arm) for arm in arms]
        for code, text in enumerate(texts):
            if label_key(text) not in known:
                raise InputError(
                    f"`{key}`: `{name}` is {text!r} in {self.place(codes == code)}, but the arms"
                    f" are {listing(arms, 12)}."
                )
            places.append(known.index(label_key(text)))
        return np.asarray(np.array([*places, np.nan])[codes])

    def arms(self, name: str, key: str, warn: Warn, complete: bool = True) -> Floats:
        """Read 1/0, true/false and yes/no, in any mixture, as 1 or 0; NaN where empty."""
        column = self._decoded(name, key).frame[self.find(name, key)]
        if column.dtype == "int64" and column.between(0, 1).all():
            return np.asarray(column.to_numpy(dtype=float))
        values = as_text(column)
        if values.isin(ERRORS).any():
            self.column(name, key, warn)  # which names the error
        self._mention_unavailable(str(column.name), warn)
        arms = values.str.lower().map(_ARMS)
        codes = self.codes.get(self.find(name, key), {})
        for label, code in codes.items() if set(codes.values()) <= {0, 1} else ():
            if _ARMS.get(label.lower(), code) != code:
                warn(f"`{key}`: in {self.name}, {label!r} labels a {code:g}. The code was used.")
        wrong = arms.isna() & (values.notna() | complete)
        if wrong.any():
            first = values[wrong].fillna("").iloc[0]
            raise InputError(
                f"`{key}`: `{name}` must be 1/0, true/false or yes/no, but is {first!r} in"
                f" {self.place(wrong)}."
                + " For arms with names, set `control`."
                * key.endswith("treatment")
            )
        return np.asarray(arms.to_numpy(dtype=float, na_value=np.nan))
