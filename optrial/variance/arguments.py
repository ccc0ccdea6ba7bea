"""The Python functions' frames, arrays and callables, as the steps take them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optrial import limits
from optrial.errors import InputError, Warn
from optrial.numerics.linalg import Bools, Floats
from optrial.tables.read import frame_table
from optrial.tables.table import Table
from optrial.tables.units import Assigned, Enrolment, id_index, unit_ids
from optrial.variance.core.randomization import Draws, Randomization, Sampler
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.spec import COMPANIONS, VarianceSpec
from optrial.variance.steps.arms import arm_names_in, control_first
from optrial.variance.steps.assigned import AssignedDraws
from optrial.variance.steps.declare import enrol
from optrial.variance.steps.observed import arms_in
from optrial.variance.steps.outcomes import Observed, values_in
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
    return _columns({name: given}, role, present)


def _columns(given: Mapping[str, Any], role: str | None, present: Bools) -> Table:
    columns = {}
    for name, each in given.items():
        values = each if isinstance(each, pd.Series) else np.asarray(each)
        values = values[present] if values.shape == present.shape else values
        if values.shape != (present.sum(),):
            what = f"`{name}` must" if name in COMPANIONS else "`treatment` and `outcome` must each"
            raise InputError(f"{what} have {len(present)} values, one a unit.")
        columns[name] = values.reset_index(drop=True) if isinstance(values, pd.Series) else values
    roles = dict.fromkeys(columns, role) if role else {}
    return frame_table(pd.DataFrame(columns), "the observations", roles)


def treatment_columns(given: object, units: int) -> list[str]:
    """The columns of the units that `treatment` names, or none if it gives the arms themselves."""
    if isinstance(given, str):
        return [given]
    if not isinstance(given, list | tuple) or not 0 < len(given) < units:
        return []
    are_names = all(isinstance(name, str) for name in given) and len(set(given)) == len(given)
    return list(given) if are_names else []


def with_treatment(
    units: Table, given: ArrayLike, named: bool, present: Bools
) -> tuple[Table, list[str]]:
    """A table of the analysed units that has the treatment, and its columns there."""
    if columns := treatment_columns(given, len(units)):
        return units, columns
    if isinstance(given, pd.DataFrame):
        factors = {str(name): values for name, values in given.items()}
        role = "label" if named or len(factors) > 1 else None
        return _columns(factors, role, present), list(factors)
    return _column(given, "treatment", "label" if named else None, present), ["treatment"]


def with_control(
    plans: list[Plan], units: Table, given: ArrayLike, control: str, present: Bools, warn: Warn
) -> list[Plan]:
    """The plans with the arms' names, for two arms that had none."""
    experiment = plans[0].experiment
    if experiment.arms and control_first(experiment.arms, control) == experiment.arms:
        return plans
    table, columns = with_treatment(units, given, True, present)
    names = control_first(arm_names_in([table], columns, "treatment", warn), control)
    if experiment.arms or len(names) > 2:
        raise InputError("For this `control`, give it and `treatment` to `variance_bound` too.")
    return [Plan(replace(plans[0].bound, experiment=replace(experiment, arms=names)))]


def observed_in(
    units: Table,
    treatment: ArrayLike,
    outcome: Any,
    companions: Mapping[str, Any],
    names: list[str] | None,
    present: Bools,
    warn: Warn,
) -> Observed:
    """What happened to each analysed unit. `names` are the arms'."""
    table, factors = with_treatment(units, treatment, bool(names), present)
    if len(factors) > 1 and not names:
        raise InputError("For a factorial, give `treatment` to `variance_bound` too.")

    def read(given: Any, key: str, role: str) -> Floats:
        if isinstance(given, str):
            return values_in(units, given, key, role, warn)
        return values_in(_column(given, key, None, present), key, key, role, warn)

    role = "time" if "event" in companions else "outcome"
    outcomes = _outcomes_by_name(outcome, len(units), len(present))
    if role == "time" and len(outcomes) > 1:
        raise InputError("`event` says how one time ended, so give a single `outcome`.")
    return Observed(
        arms=arms_in(table, factors, "treatment", names, warn),
        outcomes={name: read(given, "outcome", role) for name, given in outcomes.items()},
        companions={key: read(given, key, key) for key, given in companions.items()},
        sources={key: source_of(given, key) for key, given in companions.items()},
        factors=factors,
    )


def source_of(given: object, default: str) -> str:
    """What to call an argument: its column or expression, or the name of its Series."""
    return given if isinstance(given, str) else str(getattr(given, "name", None) or default)


def _outcomes_by_name(given: Any, *counts: int) -> dict[str, Any]:
    """Each outcome's values, column or expression. `counts` are lengths that values could have."""
    if isinstance(given, pd.DataFrame):
        return {str(name): values for name, values in given.items()}
    listed = isinstance(given, list) and given and len(given) not in counts
    if listed and all(isinstance(name, str) for name in given):
        return {name: name for name in given}
    return {source_of(given, "outcome"): given}
