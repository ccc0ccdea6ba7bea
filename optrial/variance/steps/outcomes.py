"""Reading the outcomes, and the `per`, `weights`, `received` and `event` that go with them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from optrial.errors import InputError, Warn
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression, quoted
from optrial.formulas.named_columns import columns_in
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.tables.table import Table

_NEVER_NEGATIVE = ("per", "weights", "time")
_ANSWERS = {"yes": 1.0, "true": 1.0, "1": 1.0, "no": 0.0, "false": 0.0, "0": 0.0}
_Note = TypeVar("_Note")


@dataclass(frozen=True)
class Observed:
    """What happened in the trial. Missing values are NaN."""

    arms: Arms
    outcomes: dict[str, Floats]
    companions: dict[str, Floats] = field(default_factory=dict)
    """Any of `per`, `weights`, `received` and `event`."""
    sources: dict[str, str] = field(default_factory=dict)
    """Each companion's column or expression."""
    factors: Sequence[str] = ()
    """The columns of `treatment`."""

    def columns(self, tables: Sequence[Table]) -> list[str]:
        """The columns that hold the treatment, and what it may have changed."""
        texts = [*self.outcomes, *(v for key, v in self.sources.items() if key != "weights")]
        names = list(self.factors)
        for text in texts:
            with suppress(InputError):  # the name of an array need not be an expression
                names += columns_in(text, tables)
        return names


def values_in(table: Table, text: str, key: str, role: str, warn: Warn) -> Floats:
    """A column or an expression as numbers, NaN where missing. `role` decides which are valid."""
    try:
        names = columns_in(text, [table])
    except InputError as error:
        raise InputError(f"`{key}`: {error}") from None
    if names == [text] or not (names or role in ("per", "weights")):
        values = _column(table, text, key, role, warn)
    else:
        values = Evaluator(_with_numerals(table, text), key, warn).numbers_or_missing(text)
    if role in _NEVER_NEGATIVE and (negative := values < 0).any():
        what = "With `event` it is a time, which" if role == "time" else "It"
        raise InputError(
            f"`{key}`: `{text}` is {values[negative][0]:g} in {table.place(negative)}. {what}"
            " cannot be negative."
        )
    if role == "event" and (other := (values != 0) & (values != 1) & ~np.isnan(values)).any():
        raise InputError(
            f"`{key}`: `{text}` must be true or 1 for an event, and false or 0 for a censored time,"
            f" but is {values[other][0]:g} in {table.place(other)}. For other codes write a"
            " condition, such as `status == 2`."
        )
    return values


def _with_numerals(table: Table, text: str) -> Table:
    """The table with numbers in those columns of labels that the expression computes with.

    Blocks and arms are read as text, even if they are numbered. So is a column of yes and no.
    """
    as_labels, as_values = parse_expression(text).names_by_use()
    numbered = {}
    for name in filter(None, map(table.lookup, as_values - as_labels)):
        column = table.frame[name]
        if isinstance(column.dtype, pd.StringDtype) and name not in table.numerals:
            numbers = pd.to_numeric(column, errors="coerce")
            answers = column.str.lower().map(_ANSWERS)
            if answers.count() == column.count():
                numbered[name] = answers
            elif (numbers.count(), numbers.nunique()) == (column.count(), column.nunique()):
                numbered[name] = numbers
    return replace(table, frame=table.frame.assign(**numbered)) if numbered else table


def _column(table: Table, name: str, key: str, role: str, warn: Warn) -> Floats:
    if table.frame[table.find(name, key)].dtype.kind == "M":
        raise InputError(
            f"`{key}`: `{name}` holds dates. For the days between two, write"
            f" `{quoted(name)} - start`."
        )
    try:
        return table.outcomes(name, key, warn)
    except InputError as error:
        if role in _NEVER_NEGATIVE or "must hold numbers" not in str(error):
            raise
        hint = f"For categories write a condition, such as `{quoted(name)} == 'Y'`."
        raise InputError(f"{error} {hint}") from None


@dataclass(frozen=True)
class MeasuredTables:
    """The analysed units, and any table of outcomes with the unit that each of its rows is."""

    units: Table
    outcomes: Table | None = None
    rows: Ints | None = None

    def read(self, text: str, key: str, role: str, warn: Warn) -> Floats:
        """Each unit's value. A column comes from the outcomes if they have it, else the units."""
        outcomes = self.outcomes
        if outcomes is None or self.rows is None:
            return values_in(self.units, text, key, role, warn)
        try:
            names = columns_in(text, [outcomes, self.units])
        except InputError:
            names = []
        borrowed = [n for n in names if not outcomes.lookup(n) and self.units.lookup(n)]
        if len(borrowed) == len(names):
            if not key.endswith("outcome"):
                return values_in(self.units, text, key, role, warn)
            borrowed = []  # a baseline of the same name must not pass for the outcome
        values = np.full(len(self.units), np.nan)
        joined = _with_columns(outcomes, self.units.rows(self.rows), borrowed) if borrowed else None
        values[self.rows] = values_in(joined or outcomes, text, key, role, warn)
        return values


def _with_columns(table: Table, other: Table, names: Sequence[str]) -> Table:
    """The table with these columns of another that has the same rows."""
    found = [name for name in map(other.lookup, names) if name]

    def of_those(notes: Mapping[str, _Note]) -> dict[str, _Note]:
        return {name: notes[name] for name in found if name in notes}

    return replace(
        table,
        frame=table.frame.assign(**{name: other.frame[name] for name in found}),
        name=f"{table.name} (joined with {other.name})",
        problems=table.problems | of_those(other.problems),
        notices=table.notices | of_those(other.notices),
        codes=table.codes | of_those(other.codes),
        numerals=table.numerals | of_those(other.numerals),
    )
