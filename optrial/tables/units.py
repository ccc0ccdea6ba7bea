"""Naming units, grouping them, and matching other tables to them."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, Warn, listing
from optrial.numerics.linalg import Arms, Bools, Floats, Ints
from optrial.spec.base import as_list
from optrial.tables.edges import ENDS
from optrial.tables.table import Table, as_text, as_typed, fold, label_key


def id_column(
    table: Table, named: str | None, key: str, groups: Collection[str | None] = ()
) -> str | None:
    """Return the column that identifies the units, or None if they go by row number.

    A column called `id` names them, unless it repeats with good reason: it is one of the `groups`,
    such as clusters, or a design has replicated its rows.
    """
    if named is not None:
        return table.find(named, key)
    found = table.lookup("id")
    if found is None or table.frame[found].is_unique:
        return found
    replicated = table.frame[found][~pd.Index(table.lines).duplicated()].is_unique
    return None if replicated or "id" in {fold(name) for name in groups if name} else found


def unit_ids(table: Table, column: str | None, key: str, warn: Warn) -> list[str]:
    """Return the units' ids as typed, and refuse missing or repeated ones.

    `column` comes from `id_column`. If it is None, the ids are the row numbers from 0.
    """
    limits.require_within(
        len(table), limits.UNITS, f"units in {table.name}", "Split them into batches."
    )
    if column is None:
        return [str(row) for row in range(len(table))]
    ids = as_typed(table.column(column, key, warn, complete=False))
    advice = (
        f"If `{column}` does not name the units, set `{key}` to a column that does, or rename it."
    )
    if ids.isna().any():
        raise InputError(f"`{key}`: the id is missing in {table.place(ids.isna())}. {advice}")
    keys = as_text(ids)
    if (repeated := keys.duplicated()).any():
        first = keys[repeated].iloc[0]
        raise InputError(
            f"`{key}`: the id {first!r} is a duplicate, in {table.place(keys == first)}. Ids must"
            f" be unique. {advice}"
        )
    return list(ids.tolist())


@dataclass(frozen=True)
class RowNumbers(Sequence[str]):
    """The ids "0", "1", … of units that have none, made on demand to save time."""

    size: int

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[str]:
        return map(str, range(self.size))

    def __getitem__(self, place: Any) -> Any:
        rows = range(self.size)[place]
        return list(map(str, rows)) if isinstance(place, slice) else str(rows)


def id_index(ids: Iterable[str]) -> pd.Index:
    """Index ids for matching. 7 and 7.0 match, since many programs save one as the other."""
    return pd.Index(as_text(pd.Series(list(ids), dtype="str")))


def positions(ids: Sequence[str], table: Table, column: str, key: str, warn: Warn) -> Ints:
    """Return the index in `ids` of the unit that each row of `table` names in `column`."""
    given = as_text(table.column(column, key, warn))
    found = np.asarray(id_index(ids).get_indexer(given))
    if (unknown := found < 0).any():
        strangers = list(given[unknown].unique())
        hint = f"The units' ids look like {listing(map(repr, ids[:3]))}; check `id`."
        if strangers[0].lstrip("0").casefold() in {name.lstrip("0").casefold() for name in ids}:
            hint = (
                "Ids are text, so case and leading zeros count; a spreadsheet may have changed"
                " them."
            )
        elif column in ENDS and not unknown[1:].any():
            hint += " If that row is a heading, write `source,target` or `from,to`."
        raise InputError(
            f"`{key}`: unknown ids {listing(map(repr, strangers))} in column `{column}`,"
            f" {table.place(unknown)}. {hint}"
        )
    return found


def warn_of_row_numbers(units: Table, joined: Table, columns: Iterable[str], warn: Warn) -> None:
    """Warn if ids that are taken for row numbers are also the values of some column of `units`."""
    found = [name for name in map(joined.lookup, columns) if name]
    given = {name for column in found for name in as_text(joined.frame[column]).dropna()}
    for name, values in units.frame.items():
        moved = values.is_unique and not values.equals(pd.Series(range(len(values))))
        if given and moved and given <= set(as_text(values)):
            warn(
                f"{units.name} has no `id`, so the ids in {joined.name} were taken for its row"
                f" numbers from 0. If they are values of `{name}`, set `id: {name}`."
            )
            return


def grouping(
    table: Table, columns: str | list[str] | None, key: str, warn: Warn
) -> tuple[Ints, list[str]] | None:
    """Return each row's group, numbered in order of appearance, and the groups' names.

    The name of a group on several columns joins their values with slashes.
    """
    if columns is None:
        return None
    texts = [as_text(table.column(name, key, warn)) for name in as_list(columns)]
    if table.erased.any():  # in a column that is newer than their erasure, each stands alone
        alone = pd.Series(table.lines).map("erased{}".format)
        texts = [text.fillna(alone) for text in texts]
    codes = pd.factorize(texts[0])[0]
    for text in texts[1:]:
        codes = pd.factorize(codes * len(table) + pd.factorize(text)[0])[0]
    first = np.unique(codes, return_index=True)[1]
    names = reduce(lambda a, b: a + "/" + b, [text.iloc[first] for text in texts])
    return np.asarray(codes, dtype=np.int64), list(names.tolist())


def counts_by_name(given: Mapping[str, int], names: list[str], key: str, noun: str) -> Ints:
    """Order the `given` counts as in `names`. They must name every group, and no other."""
    counts = {label_key(name): count for name, count in given.items()}
    if odd := counts.keys() ^ set(map(label_key, names)):
        raise InputError(
            f"`{key}` must name each {noun} ({listing(names)}); check {listing(sorted(odd))}."
        )
    return np.array([counts[label_key(name)] for name in names])


def per_group(values: np.ndarray, group: Ints, table: Table, what: str) -> np.ndarray:
    """Return each group's value, which all its rows must share. `what` starts the error."""
    first = np.unique(group, return_index=True)[1]
    if (odd := values != values[first][group]).any():
        raise InputError(f"{what}, but it does not in {table.place(group == group[odd.argmax()])}.")
    return np.asarray(values[first])


@dataclass(frozen=True)
class Enrolment:
    """Which of a table's units are in the experiment, as `assign` or a `where` has it."""

    ids: Sequence[str]
    id_column: str | None
    present: Bools
    """False for the units that were left out."""
    balanced: Floats | None = None
    """The model matrix of the others."""
    arms: list[str] | None = None
    """Their names, if they have any."""
    strata: Ints | None = None
    """The stratum of each unit that is present."""

    @property
    def present_ids(self) -> Sequence[str]:
        """The ids of the units that are in the experiment."""
        return self.ids if self.present.all() else list(itertools.compress(self.ids, self.present))


@runtime_checkable
class Assigned(Protocol):
    """The result of `partition`, as `variance_bound` sees it."""

    @property
    def _table_of_draws(self) -> Arms | None:
        """draws × the units that it did not leave out."""

    @property
    def _enrolment(self) -> Enrolment: ...


class WaveDraws(NamedTuple):
    """What `assign` hands on to `variance` about the waves of a rolling trial."""

    wave: Ints
    """For each unit its place in `tables`, or −1 if no draw decided its arm."""
    tables: list[Arms]
    """For each wave, draws × its units."""
    treated: Arms
    periods: Ints | None = None
    """Each wave's period of constant allocation, if the arms are to be compared within those."""
