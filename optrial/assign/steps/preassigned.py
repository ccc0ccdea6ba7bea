"""The units whose arms are preassigned, by the ledger or by `assigned`, and the model's terms that
every arm can still estimate."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from optrial.assign.core.grouped import FREE, GroupedUnits
from optrial.assign.spec import AssignSpec
from optrial.errors import InputError, LostUnitsError, Warn, listing
from optrial.formulas.model_matrix import IS_MISSING, ModelMatrix
from optrial.numerics.linalg import Bools, Ints, dependent_columns
from optrial.tables.excel_errors import NOT_AVAILABLE
from optrial.tables.table import Table
from optrial.tables.units import id_index


def preassigned_arms(
    spec: AssignSpec,
    units: Table,
    ids: list[str],
    group: Ints,
    names: list[str] | None,
    earlier: Mapping[str, str],
    warn: Warn,
) -> Ints:
    """Each group's preassigned arm, or FREE."""
    places = id_index(ids).get_indexer(id_index(earlier))
    known = names or ["0", "1"]
    if gone := sorted(name for name, place in zip(earlier, places, strict=True) if place < 0):
        zeros = gone[0].lstrip("0") in ids
        raise LostUnitsError(
            f"`assign.keep_earlier`: units {listing(gone)} were assigned before, but {units.name}"
            f" no longer has them with complete covariates{', within `where`' * bool(spec.where)}."
            " Put them back: they are part of the experiment. Only `--reassign` starts afresh."
            + " A spreadsheet may have removed their ids' leading zeros."
            * zeros
        )
    if lost := sorted(set(earlier.values()) - set(known)):
        raise InputError(
            f"`assign.arms`: the ledger has units in the arms {listing(lost)}, but the arms are now"
            f" {listing(known)}. Put them back, or run with `--reassign`."
        )
    arms = [np.full(len(ids), np.nan)]
    arms[0][places] = [known.index(arm) for arm in earlier.values()]
    if spec.assigned is not None:
        _refuse_failed_lookups(units, spec.assigned)
        arms.append(units.arms_named(spec.assigned, "assign.assigned", names, warn))
    least, most = np.full((2, group.max() + 1), np.nan)
    for source in arms:
        np.fmin.at(least, group, source)
        np.fmax.at(most, group, source)
    if (both := least < most).any():
        key = "assigned" if spec.assigned else "clusters"
        raise InputError(
            f"`assign.{key}`: {units.place(both[group])} would be in both arms"
            f"{', given the ledger' * bool(earlier)}. Correct them."
        )
    return np.where(np.isnan(least), FREE, least).astype(np.int64)


def _refuse_failed_lookups(units: Table, column: str) -> None:
    """Taking #N/A for an empty cell would assign afresh someone who may have an arm."""
    if place := units.unavailable.get(units.find(column, "assign.assigned")):
        raise InputError(
            f"`assign.assigned`: `{column}` is {NOT_AVAILABLE} in {place} of {units.name}, so it is"
            " unknown whether those units have an arm. Correct the lookup, or empty the cells of"
            " units that are still to be assigned."
        )


def estimable_indicators(
    matrix: ModelMatrix, group: Ints, fixed: Ints, arms: int, warn: Warn
) -> ModelMatrix:
    """The model matrix without the indicators of missing values that cannot vary in every arm."""

    def can_reach_every_arm(units: Bools) -> bool:
        holders = fixed[np.unique(group[units])]
        return len(set(holders) - {FREE}) + int(np.sum(holders == FREE)) >= arms

    kept = []
    for place, term in enumerate(matrix.terms):
        blank = matrix.values[:, place] > 0
        if not term.endswith(IS_MISSING) or all(map(can_reach_every_arm, (blank, ~blank))):
            kept.append(place)
        else:
            warn(
                f"`assign.model`: the indicator that {term} is left out: not every arm can have it."
            )
    if len(kept) == len(matrix.terms):
        return matrix
    return replace(matrix, values=matrix.values[:, kept], terms=[matrix.terms[k] for k in kept])


def estimable_terms(
    matrix: ModelMatrix, group: Ints, fixed: Ints, arms: int, warn: Warn
) -> ModelMatrix:
    """The model matrix without the terms that some arm cannot estimate yet.

    A rolling trial must not stop for a new category with a single member, nor for a correction.
    """
    values = matrix.values
    terms = matrix.terms
    while len(terms) > 1:
        units = GroupedUnits(values, group, np.zeros(len(fixed), dtype=np.int64))
        heavy = np.flatnonzero(units.membership @ units.leverage > 1 - 1e-9)
        reach = [(fixed == arm) | (fixed == FREE) for arm in range(arms)]
        reach += [np.arange(len(fixed)) != lone for lone in heavy]
        lacking = [
            k for held in reach if held.any() for k in dependent_columns(values[held[group]])
        ]
        if not lacking:
            break
        warn(f"`assign.model`: {terms[max(lacking)]} is left out, since some arm lacks it.")
        values = np.delete(values, max(lacking), axis=1)
        terms = terms[: max(lacking)] + terms[max(lacking) + 1 :]
    return replace(matrix, values=values, terms=terms)
