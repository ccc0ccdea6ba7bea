"""What each unit really got, and its outcome, from the units and the table of outcomes."""

from contextlib import suppress

import numpy as np

from optrial.errors import InputError, listing
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.tables.table import Table, Warn
from optrial.tables.units import doubt_row_numbers, positions
from optrial.variance.core.experiment import Experiment
from optrial.variance.spec import VarianceSpec

_TREATMENT = "variance.treatment"


def observations(
    spec: VarianceSpec,
    experiment: Experiment,
    units: Table,
    outcomes: Table | None,
    id_name: str,
    delivered: Bools | None,
    warn: Warn,
) -> tuple[Bools, Floats]:
    """The arms and the outcomes, NaN where missing. `delivered` is the pick of `assign`."""
    treatment, table = spec.treatment or "", units if outcomes is None else outcomes
    measured = table.outcomes(spec.outcome or "", "variance.outcome", warn)
    if outcomes is None:
        return units.arms(treatment, _TREATMENT, warn) == 1, measured
    ids, rows = experiment.ids, _rows(experiment.ids, outcomes, id_name, warn)
    if not units.lookup(id_name):
        doubt_row_numbers(units, outcomes, [id_name], warn)
    arms, values = np.full((2, len(ids)), np.nan)
    values[rows] = measured
    if outcomes.lookup(treatment) or not units.lookup(treatment):
        arms[rows] = outcomes.arms(treatment, _TREATMENT, warn, complete=False)
    if not np.isnan(arms).any() and units.lookup(treatment):
        with suppress(InputError):  # the units' column may hold something else
            if (clash := units.arms(treatment, _TREATMENT, warn, complete=False) + arms == 1).any():
                warn(
                    f"{outcomes.name} and {units.name} disagree about the treatment of units"
                    f" {_named(ids, clash)}. That of {outcomes.name} was used."
                )
    elif units.lookup(treatment):
        listed = units.arms(treatment, _TREATMENT, warn, complete=False)
        if (clash := listed + arms == 1).any():
            raise InputError(
                f"`{_TREATMENT}`: {outcomes.name} and {units.name} disagree about units"
                f" {_named(ids, clash)}. Correct one of them."
            )
        arms = np.where(np.isnan(arms), listed, arms)
    if (unknown := np.isnan(arms)).any():
        return _completed(experiment, arms, unknown & ~np.isnan(values), delivered, warn), values
    return arms == 1, values


def _named(ids: list[str], marked: Bools) -> str:
    return listing(ids[unit] for unit in np.flatnonzero(marked))


def _rows(ids: list[str], outcomes: Table, id_name: str, warn: Warn) -> Ints:
    found = positions(ids, outcomes, id_name, "variance.outcomes", warn)
    times = np.bincount(found, minlength=len(ids))
    if (times > 1).any():
        place = outcomes.place(found == times.argmax())
        raise InputError(f"`variance.outcomes`: a unit appears twice, in {place}.")
    return found


def _completed(
    experiment: Experiment, arms: Floats, measured: Bools, delivered: Bools | None, warn: Warn
) -> Bools:
    """With the arms of units that have neither arm nor outcome, if the design leaves no doubt."""
    unknown, found = np.isnan(arms), None
    if not measured.any():
        if delivered is not None and (unknown | (arms == delivered)).all():
            return delivered
        found = experiment.randomization.completed(arms, experiment.interference)
    names = _named(experiment.ids, measured if measured.any() else unknown)
    if found is None:
        raise InputError(
            f"`{_TREATMENT}` is missing for units {names}. Give it in `units` or in `outcomes`,"
            " even where the outcome is missing."
        )
    warn(f"No table has the treatment of units {names}. It was worked out from the randomization.")
    return found
