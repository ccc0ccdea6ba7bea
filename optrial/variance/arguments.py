"""The Python functions' frames, arrays and callables, as the steps take them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optrial import limits
from optrial.errors import InputError, Warn
from optrial.numerics.linalg import Arms, Bools, Floats
from optrial.spec.base import as_list
from optrial.tables.read import frame_table
from optrial.tables.table import Table
from optrial.tables.units import Assigned, Enrolment, id_index, unit_ids
from optrial.variance.core.randomization import Draws, Randomization, Sampler
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.arms import control_first, names_in
from optrial.variance.steps.assigned import AssignedDraws
from optrial.variance.steps.declare import enrol
from optrial.variance.steps.observed import arms_in
from optrial.variance.wording import not_randomized


def enrolled_units(
    units: pd.DataFrame | int, spec: VarianceSpec, randomization: object, linked: bool, warn: Warn
) -> tuple[Table, Enrolment]:
    """The table of units, and which of its rows are in the experiment.

    With an assignment, `units` are all of its units, or just those that it did not drop.
    """
    if not isinstance(units, pd.DataFrame):
        limits.require_within(units, limits.UNITS, "units", "Split them into batches.")
    frame = units if isinstance(units, pd.DataFrame) else pd.DataFrame({"id": range(units)})
    if not isinstance(randomization, Assigned):
        table = frame_table(frame, "units", spec.roles)
        return table, enrol(spec, table, linked, warn)
    if spec.where:
        raise InputError("Give `where` to `partition`, or use `by` for subgroups.")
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
        return table, replace(enrolment, ids=ids, id_column=column, present=np.ones(len(ids), bool))
    raise InputError("`units` and `id` must be those that `partition` assigned, in order.")


def given_randomization(
    spec: VarianceSpec, given: Any, enrolment: Enrolment
) -> Table | AssignedDraws | Randomization | None:
    """The randomization that was passed as an object, or None if the spec declares it."""
    if spec.randomization and spec.randomization.kind != "draws":
        return None
    if isinstance(given, Assigned):
        if (table := given._table_of_draws) is None:
            raise InputError(not_randomized(in_python=True))
        return AssignedDraws(enrolment.present_ids, enrolment.arms, table)
    if isinstance(given, pd.DataFrame):
        return frame_table(given, "randomization", {"id": "id", "draw": "id", "arm": "label"})
    units = int(enrolment.present.sum())
    if callable(given):
        return Sampler(given, units)
    draws = np.asarray(given)
    if draws.ndim != 2 or draws.shape[1] != units or not np.isin(draws, (0, 1)).all():
        raise InputError(f"Give draws as a frame, or as a 0/1 array with {units} columns.")
    return Draws(draws == 1, np.full(len(draws), 1 / len(draws)))


def square(given: ArrayLike, name: str, size: int | None = None) -> Floats:
    """The argument `name` as a symmetric matrix of finite numbers, or an error if it is not one."""
    try:
        matrix = np.array(given, dtype=float, ndmin=2)
    except ValueError:
        matrix = np.full((1, 1), np.nan)
    size = size or len(matrix)
    shaped = matrix.shape == (size, size) and np.isfinite(matrix).all()
    if not shaped or np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
        raise InputError(f"`{name}` must be a symmetric {size} × {size} matrix of finite numbers.")
    return np.asarray((matrix + matrix.T) / 2)


def warn_if_reordered(index: pd.Index | None, warn: Warn, **given: object) -> None:
    """Warns of a Series that is sorted otherwise than the units, since it is read by position."""
    for name, values in given.items():
        given_index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
        if (
            given_index is None
            or index is None
            or given_index.equals(index)
            or len(given_index) != len(index)
        ):
            continue
        if given_index.isin(index).all() and not given_index.equals(
            pd.RangeIndex(len(given_index))
        ):
            warn(
                f"`{name}` has the index of `units` in another order, but it is read by position."
                " If it was sorted, pass it as `.loc[units.index]`."
            )


def _column(given: ArrayLike, name: str, role: str | None, present: Bools) -> Table:
    """A table of one column, from values for every row or for only the `present` ones."""
    values = given.reset_index(drop=True) if isinstance(given, pd.Series) else np.asarray(given)
    values = values[present] if values.shape == present.shape else values
    if values.shape != (present.sum(),):
        raise InputError(
            f"`treatment` and `outcome` must each have {len(present)} values, one a unit."
        )
    return frame_table(
        pd.DataFrame({name: values}), "the observations", {name: role} if role else {}
    )


def with_treatment(
    units: Table, given: ArrayLike, named: bool, present: Bools
) -> tuple[Table, str]:
    """A table of the analysed units that has the treatment, and its column there."""
    if isinstance(given, str):
        return units, given
    return _column(given, "treatment", "label" if named else None, present), "treatment"


def with_control(
    plans: list[Plan], units: Table, given: ArrayLike, control: str, present: Bools, warn: Warn
) -> list[Plan]:
    """The plans with the arms' names, for two arms that had none."""
    experiment = plans[0].experiment
    if experiment.arms and control_first(experiment.arms, control) == experiment.arms:
        return plans
    table, column = with_treatment(units, given, True, present)
    names = control_first(names_in([table], column, "treatment", warn), control)
    if experiment.arms or len(names) > 2:
        raise InputError("For this `control`, give it and `treatment` to `variance_bound` too.")
    return [Plan(replace(plans[0].bound, experiment=replace(experiment, arms=names)))]


def observed_arms(
    units: Table, given: ArrayLike, names: list[str] | None, present: Bools, warn: Warn
) -> Arms:
    """Each analysed unit's arm, from values or from the name of a column."""
    table, column = with_treatment(units, given, bool(names), present)
    return arms_in(table, column, "treatment", names, warn)


def observed_outcomes(units: Table, given: Any, present: Bools, warn: Warn) -> dict[str, Floats]:
    """The outcomes by name, from an array, a frame, or names of the units' columns."""
    if isinstance(given, pd.DataFrame):
        columns = {str(name): values for name, values in given.items()}
    elif isinstance(given, str) or (
        isinstance(given, list) and len(given) not in (len(units), len(present))
    ):
        if given and all(isinstance(name, str) for name in as_list(given)):
            return {name: units.outcomes(name, "outcome", warn) for name in as_list(given)}
        columns = {"outcome": given}
    else:
        columns = {getattr(given, "name", None) or "outcome": given}
    tables = {
        str(name): _column(values, "outcome", None, present) for name, values in columns.items()
    }
    return {name: table.outcomes("outcome", "outcome", warn) for name, table in tables.items()}
