"""The arms' names, and what each unit got."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from optrial import limits
from optrial.errors import InputError, Warn, suggestion
from optrial.formulas.expression import quoted
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.tables.table import Table, as_text, fold, label_key
from optrial.tables.typos import likely_typo_of
from optrial.tables.units import positions, warn_of_row_numbers

TREATMENT = "variance.treatment"


def control_first(names: list[str], control: str | None) -> list[str]:
    """The arms' names with the control in front. Without `control`, the first is the control."""
    folded = [label_key(name) for name in names]
    if control is not None and label_key(control) not in folded:
        raise InputError(
            f"`variance.control`: there is no arm {control!r}. {suggestion(control, names)}"
        )
    if len(names) < 2:
        raise InputError(f"`{TREATMENT}`: every unit is in the arm {names[0]!r}.")
    limits.require_within(len(names), limits.ARMS, "arms", "Is `treatment` the right column?")
    first = 0 if control is None else folded.index(label_key(control))
    return [names[first], *names[:first], *names[first + 1 :]]


def names_in(tables: list[Table], column: str, key: str, warn: Warn) -> list[str]:
    """The arms that a column names, in order. A rare name that looks like a typo is refused."""
    having = [table for table in tables if table.lookup(column)] or tables
    labels = [as_text(table.column(column, key, warn, complete=False)) for table in having]
    names: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for of_table in labels:
        for name, count in of_table.value_counts(sort=False).items():
            names[fold(name)] = name
            counts[fold(name)] += count
    for rare, usual in _slips(counts):
        table, cells = next(
            pair for pair in zip(having, labels, strict=True) if (pair[1] == names[rare]).any()
        )
        fact = (
            f"`{key}`: `{column}` is {names[rare]!r} in {table.place(cells == names[rare])}, which"
            f" looks like a slip for {names[usual]!r}."
        )
        if counts[rare] <= max(2, counts[usual] / 5):
            raise InputError(f"{fact} Correct it, or if it is an arm, give it a distinct name.")
        warn(f"{fact} It was analysed as an arm of its own.")
    return sorted(names.values(), key=lambda name: (name.isdigit() and len(name), name))


def _slips(counts: Counter[str]) -> Iterator[tuple[str, str]]:
    """Each name that is spelled almost like one that is three times as common, with that one."""
    for rare, count in counts.items() if len(counts) <= limits.ARMS else ():
        common = [name for name, other in counts.most_common() if other >= 3 * count]
        if usual := likely_typo_of(rare, common):
            yield rare, usual


def as_arms(codes: Floats | Ints, names: list[str] | None) -> Arms:
    """The arms' numbers as booleans for two arms, and as small integers for more."""
    return codes.astype(np.int8 if len(names or ()) > 2 else bool)


def joined_rows(
    ids: Sequence[str], units: Table, outcomes: Table, id_name: str, warn: Warn
) -> Ints:
    """Which unit each row of the outcomes is."""
    found = positions(ids, outcomes, id_name, "variance.outcomes", warn)
    times = np.bincount(found, minlength=len(ids))
    if (times > 1).any():
        place = outcomes.place(found == times.argmax())
        raise InputError(f"`variance.outcomes`: a unit appears twice, in {place}.")
    if not units.lookup(id_name):
        warn_of_row_numbers(units, outcomes, [id_name], warn)
    return found


@dataclass(frozen=True)
class TreatmentColumn:
    """Where the treatment is written, for a design that takes its arms or counts from it."""

    column: str
    outcomes: Table | None = None
    """Joined on the id."""
    aligned: Table | None = None
    """Stands in for the units."""

    def names(self, units: Table, warn: Warn) -> list[str]:
        """The arms that the column names, in the outcomes or in the units."""
        units = self.aligned or units
        tables = [units] if self.outcomes is None else [self.outcomes, units]
        return names_in(tables, self.column, TREATMENT, warn)

    def _needs(self, units: Table) -> str:
        return "" if units.lookup(self.column) else ", after adding that column to `units`"

    def codes(
        self, ids: Sequence[str], id_name: str, units: Table, names: list[str] | None, warn: Warn
    ) -> Ints:
        """Each unit's arm as a number, from the outcomes where they have it and else the units."""
        units = self.aligned or units
        codes = np.full(len(ids), np.nan)
        outcomes = self.outcomes
        if outcomes is None or units.lookup(self.column):
            codes = units.arms_named(self.column, TREATMENT, names, warn)
        if outcomes is not None and (outcomes.lookup(self.column) or not units.lookup(self.column)):
            rows = joined_rows(ids, units, outcomes, id_name, warn)
            listed = outcomes.arms_named(self.column, TREATMENT, names, warn)
            codes[rows] = np.where(np.isnan(listed), codes[rows], listed)
        if (unknown := np.isnan(codes)).any():
            raise InputError(
                f"`{TREATMENT}`: `{self.column}` is missing for {units.place(unknown)}, so the arms"
                " cannot be counted. Fill it in, or leave those rows out with"
                f" `where: not missing({quoted(self.column)})`{self._needs(units)}."
            )
        return codes.astype(np.int64)
