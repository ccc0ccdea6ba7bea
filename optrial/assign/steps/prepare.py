"""Builds the assignment problem from the `assign` section and its table of units."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optrial.assign.core.grouped import GroupedUnits
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.spec import AssignSpec, in_ratios
from optrial.assign.steps.counts import block_ratios, treated_limits, whole_ratios
from optrial.assign.steps.preassigned import estimable_indicators, estimable_terms, preassigned_arms
from optrial.errors import InfeasibleError, InputError, Warn, listing
from optrial.formulas.covariates import covariate_matrix
from optrial.formulas.model_matrix import ModelMatrix
from optrial.formulas.rows import picked_rows
from optrial.numerics.linalg import Bools, log_det_gram
from optrial.spec.base import as_list
from optrial.tables.people import repeated_people
from optrial.tables.table import Table
from optrial.tables.units import Enrolment, grouping, id_column, per_group


@dataclass(frozen=True)
class UnitLabels:
    """The names that turn a solution back into the user's terms. The problem has only the units
    that are `present`."""

    terms: list[str]
    ids: list[str]
    id_column: str | None
    present: Bools
    arms: list[str] | None = None
    strata: list[str] | None = None
    """The strata's names, under permuted blocks."""


def enrolment_of(problem: AssignmentProblem, labels: UnitLabels) -> Enrolment:
    """What the analysis needs to know of the units that were assigned."""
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
) -> tuple[AssignmentProblem, UnitLabels]:
    """The problem that the spec states, and its labels. One that cannot be solved is refused.

    `earlier` gives the arm of the units that an earlier run assigned, by id; unnamed arms are "0"
    and "1". In a `drawn_wave`, the others are to be assigned by draws.
    """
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
    fixed = preassigned_arms(spec, units, ids, group, names, earlier, warn)
    matrix = estimable_indicators(matrix, group, fixed, arms, warn)
    if spec.clusters is None and (people := repeated_people(units, as_list(spec.strata))):
        warn(
            f"{units.name} has several rows for some values of `{people}`, which may be put in"
            f" different arms. To assign each whole, set `clusters: {people}`."
        )
    if earlier:
        matrix = estimable_terms(matrix, group, fixed, arms, warn)
    grouped = GroupedUnits(matrix=matrix.values, group=group, stratum=stratum)
    labels = UnitLabels(
        terms=matrix.terms, ids=every, id_column=id_name, present=present, arms=names
    )
    if spec.block_sizes:
        problem = AssignmentProblem.in_ratios(grouped, fixed, block_ratios(spec))
        return problem, replace(labels, strata=strata)
    if spec.arms and in_ratios(spec):
        problem = AssignmentProblem.in_ratios(grouped, fixed, whole_ratios(spec.arms))
        if not earlier:  # later, an arm that was added or closed may be too small for the model
            _require_room_in_arms(problem, list(spec.arms), matrix)
    else:
        limits = treated_limits(spec, stratum, fixed, strata, drawn_wave, warn)
        problem = AssignmentProblem.with_treated_limits(grouped, fixed, *limits)
        two_arms = TwoArmProblem.of(problem)
        _require_room(spec, two_arms, matrix.terms)
        _, _, least, most = two_arms.free_range
        if earlier and len(problem.free) and (most == 0 or least == len(problem.free)):
            warn(
                "Every new unit goes to one arm, without a chance of the other arm, because the"
                " counts are totals for the whole trial. To treat a share of each wave, use"
                " `treated_share` alone."
            )
    _require_two_of_each(problem, matrix, groups, "cluster" if spec.clusters else "unit")
    return problem, labels


def _require_room_in_arms(
    problem: AssignmentProblem, names: list[str], matrix: ModelMatrix
) -> None:
    sizes = np.bincount(problem.group)
    size = problem.parameters
    largest = np.sort(sizes[problem.free])[::-1]
    for arm, name in enumerate(names):
        room = (
            sizes[problem.fixed == arm].sum()
            + largest[: int(problem.free_limits[1][-1, arm])].sum()
        )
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


def _require_room(spec: AssignSpec, problem: TwoArmProblem, terms: list[str]) -> None:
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
    problem: AssignmentProblem, matrix: ModelMatrix, names: list[str], noun: str
) -> None:
    """Refuse a model with a term that only one group has, since only one arm could estimate it."""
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
        terms = [
            matrix.terms[k]
            for k in range(problem.parameters)
            if np.ptp(problem.matrix[~mine, k]) == 0 < np.ptp(problem.matrix[:, k])
        ]
        raise InputError(
            f"`assign.model`: {listing(lone or terms) or 'a combination of covariates'} occurs only"
            f" in {noun} {names[group]}, so it cannot be in both arms. Merge it with another, or"
            f" leave that {noun} out."
        )
