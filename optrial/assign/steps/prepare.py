"""From the `assign` section and its units to a partitioning problem."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from optrial.assign.core.arms.problem import AnyProblem, ArmsProblem
from optrial.assign.core.problem import PartitionProblem
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.counts import block_ratios, treated_counts, whole_ratios
from optrial.assign.steps.settled import estimable_indicators, estimable_terms, settled_arms
from optrial.errors import InfeasibleError, InputError, listing
from optrial.formulas.covariates import covariate_matrix
from optrial.formulas.model_matrix import ModelMatrix
from optrial.formulas.rows import picked_rows
from optrial.numerics.linalg import Bools, log_det_gram
from optrial.spec.base import as_list
from optrial.tables.people import repeated_people
from optrial.tables.table import Table, Warn
from optrial.tables.units import Enrolment, grouping, id_column, per_group


@dataclass(frozen=True)
class UnitLabels:
    """What turns a solution back into the user's terms. The problem has the `present` units."""

    terms: list[str]
    ids: list[str]
    id_column: str | None
    present: Bools
    arms: list[str] | None = None
    strata: list[str] | None = None
    """Their names, under permuted blocks."""


def enrolment_of(problem: AnyProblem, labels: UnitLabels) -> Enrolment:
    return Enrolment(
        ids=labels.ids,
        id_column=labels.id_column,
        present=labels.present,
        balanced=problem.matrix,
        arms=labels.arms,
        strata=problem.stratum[problem.group],
    )


def prepare_assignment(
    spec: AssignSpec,
    table: Table,
    earlier: Mapping[str, str],
    warn: Warn,
    drawn_wave: bool = False,
) -> tuple[AnyProblem, UnitLabels]:
    """`earlier` gives the arm of the units that an earlier run assigned, by id; unnamed arms are
    "0" and "1". In a `drawn_wave`, the others are to be assigned by draws."""
    id_name = id_column(table, spec.id, "assign.id", (spec.clusters, *as_list(spec.strata)))
    present, every = picked_rows(table, spec.where, id_name, "assign", warn)
    arms = len(spec.arms or "01")
    if spec.block_sizes and spec.model.strip() != "1":
        warn("Permuted blocks do not use `assign.model`. To adjust for it, give it to `variance`.")
    matrix, complete = covariate_matrix(
        "1" if spec.block_sizes else spec.model,
        table.rows(present),
        "assign.model",
        spec.missing,
        warn,
        arms,
    )
    present[present] = complete
    units = table.rows(present)
    ids = list(itertools.compress(every, present))
    group, groups = grouping(units, spec.clusters, "assign.clusters", warn) or (
        np.arange(len(ids)),
        ids,
    )
    stratum, strata = grouping(units, spec.strata, "assign.strata", warn) or (
        np.zeros_like(group),
        [""],
    )
    stratum = per_group(stratum, group, units, "`assign.strata`: a cluster must lie in one stratum")
    names = None if spec.arms is None else list(spec.arms)
    fixed = settled_arms(spec, units, ids, group, names, earlier, warn)
    matrix = estimable_indicators(matrix, group, fixed, arms, warn)
    if spec.clusters is None and (people := repeated_people(units, as_list(spec.strata))):
        warn(
            f"{units.name} has several rows for some values of `{people}`, which may be put in"
            f" different arms. To assign each whole, set `clusters: {people}`."
        )
    if earlier:
        matrix = estimable_terms(matrix, group, fixed, arms, warn)
    problem: AnyProblem
    if spec.block_sizes:
        problem = ArmsProblem(matrix.values, group, stratum, block_ratios(spec), fixed)
        return problem, UnitLabels(matrix.terms, every, id_name, present, names, strata)
    if spec.arms is None:
        low, high, least, most, quota = treated_counts(
            spec, stratum, fixed, strata, drawn_wave, warn
        )
        problem = PartitionProblem(
            matrix.values, group, stratum, low, high, least, most, fixed, quota
        )
        _require_room(spec, problem, matrix.terms)
        _, _, least, most = problem.open_range
        if earlier and len(problem.free) and (most == 0 or least == len(problem.free)):
            warn(
                "Every new unit goes to one arm, without a chance of the other arm, because the"
                " counts are totals for the whole trial. To treat a share of each wave, use"
                " `treated_share` alone."
            )
    else:
        problem = ArmsProblem(matrix.values, group, stratum, whole_ratios(spec.arms), fixed)
        if not earlier:  # later, an arm that was added or closed may be too small for the model
            _require_room_in_arms(problem, list(spec.arms), matrix)
    _require_two_of_each(problem, matrix, groups, "cluster" if spec.clusters else "unit")
    return problem, UnitLabels(matrix.terms, every, id_name, present, names)


def _require_room_in_arms(problem: ArmsProblem, names: list[str], matrix: ModelMatrix) -> None:
    sizes = np.bincount(problem.group)
    size = problem.parameters
    largest = np.sort(sizes[problem.free])[::-1]
    for arm, name in enumerate(names):
        room = sizes[problem.fixed == arm].sum() + largest[: int(problem.limits[1][-1, arm])].sum()
        if room < size or len(problem.matrix) < size * len(names):
            raise InputError(
                f"`assign.arms` leaves {min(room, len(problem.matrix) // len(names))} units or"
                f" fewer for an arm such as {name}, but each needs {size}, one for each parameter"
                f" ({listing(matrix.terms, 12)}). Simplify `assign.model`."
            )
    for factor, values in matrix.categories.items():
        holders = pd.Series(problem.group).groupby(values.to_numpy()).nunique()
        if holders.min() < len(names) and len(problem.free) == problem.groups:
            raise InputError(
                f"`assign.model`: the category {holders.idxmin()!r} of `{factor}` has only"
                f" {holders.min()} to assign, so it cannot be in all {len(names)} arms. Merge it"
                " with another, or leave it out with `where`."
            )


def _require_room(spec: AssignSpec, problem: PartitionProblem, terms: list[str]) -> None:
    if not problem.satisfiable:
        raise InfeasibleError(
            "The counts are infeasible: `treated`, `treated_share`, `max_treated` and the units "
            "already assigned cannot all hold. Loosen one of them."
        )
    size = len(terms)
    units = len(problem.matrix)
    sizes = np.bincount(problem.group)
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
    problem: AnyProblem, matrix: ModelMatrix, names: list[str], noun: str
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
