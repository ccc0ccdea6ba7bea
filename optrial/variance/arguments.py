"""The Python functions' frames, arrays and callables, as the steps take them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optrial.errors import InputError
from optrial.numerics.linalg import Bools, Floats
from optrial.tables.read import frame_table
from optrial.tables.table import Table, Warn
from optrial.tables.units import Assigned, Enrolment, id_index, unit_ids
from optrial.variance.core.randomization import Draws, Randomization, Sampler
from optrial.variance.spec import VarianceSpec


def enrolled_units(
    units: pd.DataFrame | int, spec: VarianceSpec, randomization: object, warn: Warn
) -> tuple[Table, Enrolment | None]:
    """With an assignment, `units` are all of its units, or just those that it did not drop."""
    frame = units if isinstance(units, pd.DataFrame) else pd.DataFrame({"id": range(units)})
    if not isinstance(randomization, Assigned):
        return frame_table(frame, "units", spec.roles), None
    enrolment = randomization._enrolment
    named = spec.id or enrolment.id_column
    table = frame_table(
        frame, "units", spec.roles | ({named: "id"} if named and named != "id" else {})
    )
    column = table.find(spec.id, "id") if spec.id else named and table.lookup(named)
    ids = unit_ids(table, column, "id", warn)
    if id_index(ids).equals(id_index(enrolment.ids)):
        return table, replace(enrolment, id_column=column)
    if id_index(ids).equals(id_index(enrolment.present_ids)):
        return table, Enrolment(ids, column, np.ones(len(ids), dtype=bool), enrolment.balanced)
    raise InputError("`units` and `id` must be those that `partition` assigned, in order.")


def own_randomization(spec: VarianceSpec, given: Any, units: int) -> Table | Randomization | None:
    """None if the spec declares it."""
    if spec.randomization and spec.randomization.kind != "draws":
        return None
    if isinstance(given, Assigned):
        if given.draws is None:
            raise InputError("This assignment was not randomized. Call `partition` with `draws`.")
        return Table.of(given.draws, "the draws of `partition`")
    if isinstance(given, pd.DataFrame):
        return frame_table(given, "randomization", {"id": "id", "draw": "id"})
    if callable(given):
        return Sampler(given, units)
    draws = np.asarray(given)
    if draws.ndim != 2 or draws.shape[1] != units or not np.isin(draws, (0, 1)).all():
        raise InputError(f"Give draws as a frame, or as a 0/1 array with {units} columns.")
    return Draws(draws == 1, np.full(len(draws), 1 / len(draws)))


def square(given: ArrayLike, name: str, size: int | None = None) -> Floats:
    try:
        matrix = np.array(given, dtype=float, ndmin=2)
    except ValueError:
        matrix = np.full((1, 1), np.nan)
    size = size or len(matrix)
    shaped = matrix.shape == (size, size) and np.isfinite(matrix).all()
    if not shaped or np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
        raise InputError(f"`{name}` must be a symmetric {size} × {size} matrix of finite numbers.")
    return np.asarray((matrix + matrix.T) / 2)


def observed_columns(
    treatment: ArrayLike, outcome: ArrayLike, present: Bools, warn: Warn
) -> tuple[Bools, Floats]:
    """Each may cover every row, or only the `present` ones."""
    columns = {}
    for name, given in (("treatment", treatment), ("outcome", outcome)):
        values = np.asarray(given)
        columns[name] = values[present] if values.shape == present.shape else values
        if columns[name].shape != (present.sum(),):
            raise InputError(
                f"`treatment` and `outcome` must each have {len(present)} values, one a unit."
            )
    table = frame_table(pd.DataFrame(columns), "the observations", {})
    outcomes = table.outcomes("outcome", "outcome", warn)
    return table.arms("treatment", "treatment", warn) == 1, outcomes
