"""From the `assign` section and its units to a partitioning problem."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from optrial.assign.core.problem import FREE, PartitionProblem
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.counts import treated_counts
from optrial.errors import InfeasibleError, InputError, listing
from optrial.formulas.model_matrix import ModelMatrix, covariate_matrix
from optrial.numerics.linalg import Bools, Ints, log_det_gram
from optrial.tables.table import Table, Warn
from optrial.tables.units import Enrolment, grouping, id_column, id_index, per_group, unit_ids


@dataclass(frozen=True)
class UnitLabels:
    """What turns a solution back into the user's terms. The problem has the `present` units."""

    terms: list[str]
    ids: list[str]
    id_column: str | None
    present: Bools


def enrolment_of(problem: PartitionProblem, labels: UnitLabels) -> Enrolment:
    return Enrolment(labels.ids, labels.id_column, labels.present, problem.matrix)


def prepare_assignment(
    spec: AssignSpec,
    table: Table,
    earlier: Mapping[str, int],
    warn: Warn,
    drawn_wave: bool = False,
) -> tuple[PartitionProblem, UnitLabels]:
    """`earlier` gives the arm of the units that an earlier run assigned, by id. In a `drawn_wave`,
    the others are to be assigned by draws."""
    id_name = id_column(table, spec.id, "assign.id", (spec.clusters, spec.strata))
    ids = unit_ids(table, id_name, "assign.id", warn)
    matrix, present = covariate_matrix(spec.model, table, "assign.model", spec.missing, warn)
    labels = UnitLabels(matrix.terms, ids, id_name, present)
    units, ids = (
        table.rows(present),
        [name for name, kept in zip(ids, present, strict=True) if kept],
    )
    group, groups = grouping(units, spec.clusters, "assign.clusters", warn) or (
        np.arange(len(ids)),
        ids,
    )
    stratum, strata = grouping(units, spec.strata, "assign.strata", warn) or (
        np.zeros_like(group),
        [""],
    )
    stratum = per_group(stratum, group, units, "`assign.strata`: a cluster must lie in one stratum")
    fixed = _fixed(spec, units, ids, group, earlier, warn)
    low, high, least, most, quota = treated_counts(spec, stratum, fixed, strata, drawn_wave, warn)
    problem = PartitionProblem(matrix.values, group, stratum, low, high, least, most, fixed, quota)
    _require_room(spec, problem, matrix.terms)
    _require_two_of_each(problem, matrix, groups, "cluster" if spec.clusters else "unit")
    return problem, labels


def _fixed(
    spec: AssignSpec,
    units: Table,
    ids: list[str],
    group: Ints,
    earlier: Mapping[str, int],
    warn: Warn,
) -> Ints:
    places = id_index(ids).get_indexer(id_index(earlier))
    if gone := sorted(name for name, place in zip(earlier, places, strict=True) if place < 0):
        raise InputError(
            f"`assign.keep_earlier`: units {listing(gone)} were assigned before, but {units.name}"
            " no longer has them with complete covariates. Put them back: they are part of the"
            " experiment."
        )
    arms = [np.full(len(ids), np.nan)]
    arms[0][places] = list(earlier.values())
    if spec.assigned is not None:
        arms.append(units.arms(spec.assigned, "assign.assigned", warn, complete=False))
    treated, control = (
        np.bincount(group, (np.array(arms) == arm).any(axis=0)) > 0 for arm in (1, 0)
    )
    if (both := treated & control).any():
        raise InputError(
            f"`assign.assigned`: {units.place(both[group])} would be in both arms. Correct them."
        )
    return np.where(treated, 1, np.where(control, 0, FREE))


def _require_room(spec: AssignSpec, problem: PartitionProblem, terms: list[str]) -> None:
    if not problem.satisfiable:
        raise InfeasibleError(
            "The counts are infeasible: `treated`, `treated_share`, `max_treated` and the units "
            "already assigned cannot all hold. Loosen one of them."
        )
    size, units, sizes = len(terms), len(problem.matrix), np.bincount(problem.group)
    need = f"each arm needs at least {size} units, one for each parameter ({listing(terms, 12)})"
    if units < 2 * size:
        raise InputError(f"There are {units} units, but {need}. Simplify `assign.model`.")
    key = next(
        (
            name
            for name in ("max_treated", "treated", "treated_share")
            if getattr(spec, name) is not None
        ),
        "assigned",
    )
    for arm, sign in (("treated", 1), ("untreated", -1)):
        on = problem.top_scoring(sign * sizes.astype(float))
        if (room := int(sizes[on if sign > 0 else ~on].sum())) < size:
            raise InputError(
                f"`assign.{key}` leaves at most {room} units {arm}, but {need}. Change it, or"
                " simplify `model`."
            )


def _require_two_of_each(
    problem: PartitionProblem, matrix: ModelMatrix, names: list[str], noun: str
) -> None:
    """A group that alone carries some direction of the model can be in only one arm."""
    for group in np.flatnonzero(problem.membership @ problem.leverage > 1 - 1e-9):
        mine = problem.group == group
        if np.linalg.norm(problem.basis[mine], 2) ** 2 < 1 - 1e-9:
            continue
        if log_det_gram(problem.matrix[~mine]) > -np.inf:  # it is only an outlier
            continue
        lone = [
            f"the category {level!r} of `{factor}`"
            for factor, values in matrix.categories.items()
            for level in set(values[mine]) - set(values[~mine])
        ]
        own = [
            matrix.terms[k]
            for k in range(problem.parameters)
            if np.ptp(problem.matrix[~mine, k]) == 0 < np.ptp(problem.matrix[:, k])
        ]
        raise InputError(
            f"`assign.model`: {listing(lone or own) or 'a combination of covariates'} occurs only"
            f" in {noun} {names[group]}, so it cannot be in both arms. Merge it with another, or"
            f" leave that {noun} out."
        )
