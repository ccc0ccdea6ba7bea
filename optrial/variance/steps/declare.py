"""The experiment and its covariates, from the units and the rest of the `variance` section."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optrial import limits
from optrial.errors import InputError, Warn, listing
from optrial.exposure.contrast import contrast_exposure
from optrial.exposure.mapping import Exposure
from optrial.formulas.covariates import covariate_matrix
from optrial.formulas.model_matrix import Levels
from optrial.formulas.rows import picked_rows
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.edges import ENDS
from optrial.tables.table import Table, as_text, label_key
from optrial.tables.units import Enrolment, RowNumbers, id_column, id_index, warn_of_row_numbers
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.randomization import Randomization
from optrial.variance.spec import VarianceSpec, as_observed, group_columns
from optrial.variance.steps.arms import TreatmentColumn, control_first, names_in, untreated_first
from optrial.variance.steps.assigned import AssignedDraws
from optrial.variance.steps.experiment import (
    declared_randomization,
    listed_draws,
)
from optrial.variance.steps.objective import bound_weights, guessed_outcomes
from optrial.variance.wording import not_randomized


class UnitColumns(NamedTuple):
    """The arrays that come from the units' columns. Each is stored under its name."""

    covariates: Floats
    balanced: Floats | None
    guesses: Floats | None
    weights: Floats | None
    strata: Ints | None = None
    levels: list[Levels] | None = None
    """Those of the covariates."""


def analysed_units(units: Table, enrolment: Enrolment | None) -> Table:
    """The units without those that `assign` or `where` left out."""
    return units.rows(enrolment.present) if enrolment and not enrolment.present.all() else units


def enrol(spec: VarianceSpec, units: Table, linked: bool, warn: Warn) -> Enrolment:
    """The units that `where` picks. If they are `linked`, the edges need ids that name units."""
    groups = () if linked else group_columns(spec.randomization)
    id_name = id_column(units, spec.id, "variance.id", groups)
    if id_name is None and spec.where is None and len(units) <= limits.UNITS:
        return Enrolment(RowNumbers(len(units)), None, np.ones(len(units), dtype=bool))
    picked, ids = picked_rows(units, spec.where, id_name, "variance", warn)
    return Enrolment(ids, id_name, picked)


def among_enrolled(
    table: Table, columns: Sequence[str], key: str, enrolment: Enrolment | None, warn: Warn
) -> Table:
    """The table without the rows that name a unit which was left out."""
    if enrolment is None or enrolment.present.all():
        return table
    out = id_index(set(enrolment.ids) - set(enrolment.present_ids))
    named = [as_text(table.column(name, key, warn)).isin(out) for name in columns]
    return table.rows(~np.any(named, axis=0))


def declare(
    spec: VarianceSpec,
    units: Table,
    enrolment: Enrolment | None,
    edges: Table | None,
    design: Table | AssignedDraws | Randomization | None,
    warn: Warn,
    exposure: Exposure | None = None,
    received: TreatmentColumn | None = None,
) -> tuple[Experiment, str | None]:
    """The experiment, as yet without covariates, and the column that names its units.

    `design` is a table of draws, those of `assign` or a user's own, unless the spec declares it.
    """
    if enrolment and spec.id and units.find(spec.id, "variance.id") != enrolment.id_column:
        raise InputError(
            "`variance.id` must be the `id` of `assign`, whose units it takes. Leave it out."
        )
    enrolment = enrolment or enrol(spec, units, edges is not None, warn)
    ids = enrolment.present_ids
    id_name = enrolment.id_column
    units = analysed_units(units, enrolment)
    if edges is not None:
        if id_name is None:
            warn_of_row_numbers(units, edges, ENDS, warn)
        inside = among_enrolled(edges, ENDS, "variance.network", enrolment, warn)
        if lost := len(edges) - len(inside):
            warn(f"{edges.name}: {lost:,} edges to units outside the experiment were ignored.")
        edges = inside
    if received and received.outcomes is not None:
        enrolled_outcomes = among_enrolled(
            received.outcomes, [id_name or "id"], "variance.outcomes", enrolment, warn
        )
        received = replace(received, outcomes=enrolled_outcomes)
    arms = _arm_names(spec, units, design, received, warn)
    if isinstance(design, AssignedDraws):
        design = design.randomization(ids, arms)
    elif isinstance(design, Table):
        design = listed_draws(design, ids, arms, warn)
    elif design is None and spec.randomization:
        counted = received and received.codes if as_observed(spec.randomization) else None
        if as_observed(spec.randomization) and not counted:
            raise InputError(
                "`randomization` needs `treated` or `probability`, or else `treatment`, from which"
                " the counts are taken."
            )
        observed = counted(ids, id_name or "id", units, arms, warn) if counted else None
        design = declared_randomization(spec.randomization, units, observed, warn)
    elif design is None:
        raise InputError(not_randomized())
    exposure = exposure or contrast_exposure(
        spec.contrast, units, ids, edges, directed=spec.directed, part="variance", warn=warn
    )
    return Experiment(
        ids=ids,
        randomization=design,
        exposure=exposure,
        estimator=spec.estimator,
        covariates=np.ones((len(ids), 1)),
        balanced=None,
        arms=arms,
    ), id_name


def _arm_names(
    spec: VarianceSpec, units: Table, design: object, received: TreatmentColumn | None, warn: Warn
) -> list[str] | None:
    """The arms' names with the control first, or None for two arms coded 0 and 1."""
    if isinstance(design, AssignedDraws) and design.arms:
        return control_first(design.arms, spec.control)
    if isinstance(design, Table) and design.lookup("arm") and spec.control is not None:
        listed = names_in([design], "arm", "variance.randomization.file", warn)
        unlisted = [] if label_key(spec.control) in map(label_key, listed) else [spec.control]
        return control_first(listed + unlisted, spec.control)
    if spec.control is not None and received is None:
        raise InputError("`control` needs `treatment`, in which the arms are named.")
    if received is None or (spec.control is None and len(received.columns) == 1):
        return None
    names = received.names(units, warn)
    arms = untreated_first(names) if spec.control is None else control_first(names, spec.control)
    if len(arms) > 2 and (design is not None or not as_observed(spec.randomization)):
        raise InputError(
            f"`{'/'.join(received.columns)}` has {len(arms)} arms ({listing(arms)}), but the"
            " randomization has two. Use `kind: complete` without `treated` and `probability`,"
            " which takes the counts as observed and also suits coin flips; or draws with a column"
            " `arm`, and `control`."
        )
    return arms


def prepare_model(
    spec: VarianceSpec, units: Table, enrolment: Enrolment | None, warn: Warn
) -> UnitColumns:
    """Evaluates `model`, `guesses` and `bound_weights` on the analysed units."""
    units = analysed_units(units, enrolment)
    matrix = covariate_matrix(spec.model, units, "variance.model", spec.missing, warn)[0]
    return UnitColumns(
        covariates=matrix.values,
        balanced=enrolment.balanced if enrolment else None,
        guesses=guessed_outcomes(spec, units, warn),
        weights=bound_weights(spec, units, warn),
        strata=enrolment.strata if enrolment else None,
        levels=matrix.levels(),
    )


def with_model(experiment: Experiment, model: UnitColumns) -> Experiment:
    """The experiment with its covariates and its strata."""
    return replace(
        experiment, covariates=model.covariates, balanced=model.balanced, strata=model.strata
    )
