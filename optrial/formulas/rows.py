"""The rows that a `where` picks."""

import numpy as np

from optrial.errors import InputError, Warn
from optrial.formulas.evaluate import Evaluator
from optrial.numerics.linalg import Bools
from optrial.tables.table import Table, as_typed
from optrial.tables.units import unit_ids


def picked_rows(
    table: Table, where: str | None, id_name: str | None, part: str, warn: Warn
) -> tuple[Bools, list[str]]:
    """Return which rows satisfy `where`, and all ids. Only the picked rows need unique ids."""
    if where is None:
        return np.ones(len(table), dtype=bool), unit_ids(table, id_name, f"{part}.id", warn)
    picked = Evaluator(table, f"{part}.where", warn).truths(where) | table.erased
    if not picked.any():
        raise InputError(f"`{part}.where`: `{where}` holds in no row of {table.name}.")
    if id_name is None:
        return picked, unit_ids(table, None, f"{part}.id", warn)
    unit_ids(table.rows(picked), id_name, f"{part}.id", warn)
    return picked, list(as_typed(table.frame[id_name]).fillna("").tolist())
