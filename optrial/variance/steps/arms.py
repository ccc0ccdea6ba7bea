"""The arms' names, and what each unit got."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from optrial import limits
from optrial.errors import InputError, Warn, listing, suggestion
from optrial.formulas.expression import quoted
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.tables.table import Table, as_text, fold, label_key
from optrial.tables.typos import likely_typo_of
from optrial.tables.units import positions, warn_of_row_numbers

TREATMENT = "variance.treatment"
_UNTREATED = ("0", "false", "no", "n")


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


def untreated_first(names: list[str]) -> list[str]:
    """A factorial's arms, with the one that has none of the treatments in front."""
    for name in names:
        if all(label_key(level) in _UNTREATED for level in name.split("/")):
            return control_first(names, name)
    raise InputError(
        f"`variance.control` must say which arm of the factorial is the control: {listing(names)}."
    )


def has_treatment(table: Table, columns: Sequence[str]) -> bool:
    """Whether the table has the treatment's column, or all of a factorial's."""
    return all(map(table.lookup, columns))


def _as_one_column(table: Table, columns: Sequence[str], key: str, warn: Warn) -> tuple[Table, str]:
    """A table with each row's arm, and its column. A factorial's arms are named like Y/N."""
    if len(columns) == 1:
        return table, columns[0]
    levels = [as_text(table.column(name, key, warn, complete=False)) for name in columns]
    blank = np.array([level.isna() for level in levels])
    for name, level, lacking in zip(columns, levels, blank & ~blank.all(axis=0), strict=True):
        if lacking.any():
            raise InputError(f"`{key}`: `{name}` is missing in {table.place(lacking)}. Fill it in.")
        if slashed := [text for text in level.dropna().unique() if "/" in text]:
            raise InputError(
                f"`{key}`: `{name}` has the level {slashed[0]!r}, but in a factorial's arms the"
                " slash separates the treatments. Rename it."
            )
    name = "/".join(columns)
    joined = reduce(lambda left, right: left + "/" + right, levels)
    return Table(joined.to_frame(name), table.name, table.lines), name


def arm_codes(
    table: Table, columns: Sequence[str], key: str, names: list[str] | None, warn: Warn
) -> Floats:
    """Each row's index in `names`, or 1 or 0 if the arms have no names; NaN where empty."""
    joined, column = _as_one_column(table, columns, key, warn)
    return joined.arms_named(column, key, names, warn)


def arm_names_in(tables: list[Table], columns: Sequence[str], key: str, warn: Warn) -> list[str]:
    """The arms that one column names, or those that a factorial's columns name together."""
    if len(columns) == 1:
        return names_in(tables, columns[0], key, warn)
    having = [table for table in tables if has_treatment(table, columns)] or tables
    for column in columns:
        names_in(having, column, key, warn)  # which refuses a slip
    joined = [_as_one_column(table, columns, key, warn)[0].frame.iloc[:, 0] for table in having]
    return sorted({fold(name): name for each in joined for name in each.dropna().unique()}.values())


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

    columns: list[str]
    """One, or those of a factorial."""
    outcomes: Table | None = None
    """Joined on the id."""
    aligned: Table | None = None
    """Stands in for the units."""

    def names(self, units: Table, warn: Warn) -> list[str]:
        """The arms that the column names, in the outcomes or in the units."""
        units = self.aligned or units
        tables = [units] if self.outcomes is None else [self.outcomes, units]
        return arm_names_in(tables, self.columns, TREATMENT, warn)

    def _needs(self, units: Table) -> str:
        return "" if has_treatment(units, self.columns) else ", after adding that column to `units`"

    def codes(
        self, ids: Sequence[str], id_name: str, units: Table, names: list[str] | None, warn: Warn
    ) -> Ints:
        """Each unit's arm as a number, from the outcomes where they have it and else the units."""
        units = self.aligned or units
        codes = np.full(len(ids), np.nan)
        outcomes = self.outcomes
        if outcomes is None or has_treatment(units, self.columns):
            codes = arm_codes(units, self.columns, TREATMENT, names, warn)
        if outcomes is not None and (
            has_treatment(outcomes, self.columns) or not has_treatment(units, self.columns)
        ):
            rows = joined_rows(ids, units, outcomes, id_name, warn)
            listed = arm_codes(outcomes, self.columns, TREATMENT, names, warn)
            codes[rows] = np.where(np.isnan(listed), codes[rows], listed)
        if (unknown := np.isnan(codes)).any():
            raise InputError(
                f"`{TREATMENT}`: `{self.columns[0]}` is missing for {units.place(unknown)}, so the"
                " arms cannot be counted. Fill it in, or leave those rows out with"
                f" `where: not missing({quoted(self.columns[0])})`{self._needs(units)}."
            )
        return codes.astype(np.int64)
