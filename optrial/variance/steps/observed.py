"""What each unit really got, and its outcome, from the units and the table of outcomes."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from optrial.errors import InputError, Warn
from optrial.formulas.expression import quoted
from optrial.numerics.linalg import Arms, Bools, Floats
from optrial.spec.base import as_list
from optrial.tables.table import Table
from optrial.variance.core.experiment import Experiment, named_units
from optrial.variance.spec import COMPANIONS, VarianceSpec
from optrial.variance.steps.arms import TREATMENT, arm_codes, as_arms, has_treatment, joined_rows
from optrial.variance.steps.outcomes import MeasuredTables


def arms_in(
    table: Table, columns: Sequence[str], key: str, names: list[str] | None, warn: Warn
) -> Arms:
    """The arm in each row, from one column or a factorial's. A missing one is an error."""
    codes = arm_codes(table, columns, key, names, warn)
    if (unknown := np.isnan(codes)).any():
        column = columns[0]
        mend = f", or leave those rows out with `where: not missing({quoted(column)})`"
        raise InputError(
            f"`{key}`: `{column}` is missing in {table.place(unknown)}. Fill it in"
            f"{mend if key.endswith('treatment') else ''}."
        )
    return as_arms(codes, names)


def observations(
    spec: VarianceSpec,
    experiment: Experiment,
    units: Table,
    outcomes: Table | None,
    id_name: str,
    delivered: Arms | None,
    warn: Warn,
) -> tuple[Arms, dict[str, Floats], dict[str, Floats]]:
    """The arms, the outcomes by name, and their companions by key. Missing values are NaN.

    `delivered` is the pick of `assign`.
    """
    treatment = as_list(spec.treatment)
    ids = experiment.ids
    rows = None if outcomes is None else joined_rows(ids, units, outcomes, id_name, warn)
    tables = MeasuredTables(units, outcomes, rows)
    role = "time" if spec.event else "outcome"
    measured = {n: tables.read(n, "variance.outcome", role, warn) for n in as_list(spec.outcome)}
    companions = {
        key: tables.read(text, f"variance.{key}", key, warn)
        for key in COMPANIONS
        if (text := getattr(spec, key)) is not None
    }
    if outcomes is None:
        return arms_in(units, treatment, TREATMENT, experiment.arms, warn), measured, companions

    def codes(table: Table) -> Floats:
        return arm_codes(table, treatment, TREATMENT, experiment.arms, warn)

    arms = np.full(len(ids), np.nan)
    if has_treatment(outcomes, treatment) or not has_treatment(units, treatment):
        arms[rows] = codes(outcomes)
    if not np.isnan(arms).any() and has_treatment(units, treatment):
        with suppress(InputError):  # the units' column may hold something else
            if (clash := np.abs(codes(units) - arms) > 0).any():
                warn(
                    f"{outcomes.name} and {units.name} disagree about the treatment of units"
                    f" {named_units(ids, clash)}. That of {outcomes.name} was used."
                )
    elif has_treatment(units, treatment):
        if (clash := np.abs((listed := codes(units)) - arms) > 0).any():
            raise InputError(
                f"`{TREATMENT}`: {outcomes.name} and {units.name} disagree about units"
                f" {named_units(ids, clash)}. Correct one of them."
            )
        arms = np.where(np.isnan(arms), listed, arms)
    if (unknown := np.isnan(arms)).any():
        unmeasured = np.isnan(list(measured.values())).all(axis=0)
        arms = _completed(experiment, arms, unknown & ~unmeasured, delivered, warn)
    return as_arms(arms, experiment.arms), measured, companions


def _completed(
    experiment: Experiment, arms: Floats, measured: Bools, delivered: Arms | None, warn: Warn
) -> Arms:
    """The arms, filled in for units without an arm or an outcome if the design determines them."""
    unknown = np.isnan(arms)
    found = None
    if not measured.any():
        if delivered is not None and (unknown | (arms == delivered)).all():
            return delivered
        found = experiment.randomization.completed(arms, experiment.interference)
    names = named_units(experiment.ids, measured if measured.any() else unknown)
    if found is None:
        raise InputError(
            f"`{TREATMENT}` is missing for units {names}. Give it in `units` or in `outcomes`,"
            " even where the outcome is missing."
        )
    warn(f"No table has the treatment of units {names}. It was worked out from the randomization.")
    return found
