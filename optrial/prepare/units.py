"""Naming units, grouping them, and matching other tables to them."""

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, listing
from optrial.linalg import Ints
from optrial.tables.table import Table, Warn, as_text


def id_column(table: Table, named: str | None, key: str) -> str | None:
    """The column that names the units, or None if they go by row number."""
    if named is not None:
        return table.find(named, key)
    found = table.lookup("id")
    return (
        found
        if found and table.frame[found].is_unique and table.frame[found].notna().all()
        else None
    )


def unit_ids(table: Table, named: str | None, key: str, warn: Warn) -> list[str]:
    limits.require_within(
        len(table), limits.UNITS, f"units in {table.name}", "Split them into batches."
    )
    column = id_column(table, named, key)
    if column is None:
        return [str(row) for row in range(len(table))]
    ids = as_text(table.column(column, key, warn))
    if (repeated := ids.duplicated()).any():
        first = ids[repeated].iloc[0]
        raise InputError(
            f"`{key}`: the id {first!r} is a duplicate, in {table.place(ids == first)}. Ids must be"
            " unique."
        )
    return list(ids.tolist())


def positions(ids: list[str], table: Table, column: str, key: str, warn: Warn) -> Ints:
    """Which unit each row of `table` refers to."""
    given = table.labels(column, key, warn)
    found = np.asarray(pd.Index(ids).get_indexer(given))
    if (unknown := found < 0).any():
        strangers = list(dict.fromkeys(given[row] for row in np.flatnonzero(unknown)))
        hint = f"The units' ids look like {listing(map(repr, ids[:3]))}; check `id`."
        if strangers[0].lstrip("0").casefold() in {name.lstrip("0").casefold() for name in ids}:
            hint = (
                "Ids are text, so case and leading zeros count; a spreadsheet may have changed"
                " them."
            )
        raise InputError(
            f"`{key}`: unknown ids {listing(map(repr, strangers))} in column `{column}`,"
            f" {table.place(unknown)}. {hint}"
        )
    return found


def grouping(
    table: Table, column: str | None, key: str, warn: Warn
) -> tuple[Ints, list[str]] | None:
    """Each row's group, numbered in order of appearance, and the groups' names."""
    if column is None:
        return None
    codes, names = pd.factorize(pd.Series(table.labels(column, key, warn)))
    return np.asarray(codes, dtype=np.int64), list(names)


def per_group(values: np.ndarray, group: Ints, table: Table, what: str) -> np.ndarray:
    """The one value that each group's rows share. `what` words the rule for the error."""
    first = np.unique(group, return_index=True)[1]
    if (odd := values != values[first][group]).any():
        raise InputError(f"{what}, but it does not in {table.place(group == group[odd.argmax()])}.")
    return np.asarray(values[first])
