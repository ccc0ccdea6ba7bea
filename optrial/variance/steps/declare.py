"""The experiment and its covariates, from the units and the rest of the `variance` section."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optrial.errors import InputError
from optrial.formulas.model_matrix import covariate_matrix
from optrial.numerics.linalg import Floats
from optrial.tables.edges import ENDS
from optrial.tables.table import Table, Warn
from optrial.tables.units import Enrolment, doubt_row_numbers, id_column, unit_ids
from optrial.variance.core.covariance.moments import require_size
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.exposure import Exposure
from optrial.variance.core.randomization import Randomization
from optrial.variance.spec import VarianceSpec, group_columns
from optrial.variance.steps.experiment import (
    contrast_exposure,
    declared_randomization,
    listed_draws,
)
from optrial.variance.steps.objective import bound_weights, guessed_outcomes


class Model(NamedTuple):
    """What comes from the units' columns. Each is stored under its name."""

    covariates: Floats
    balanced: Floats | None
    guesses: Floats | None
    weights: Floats | None


def analysed_units(units: Table, enrolment: Enrolment | None) -> Table:
    """Without those that `assign` left out."""
    return units.rows(enrolment.present) if enrolment else units


def declare(
    spec: VarianceSpec,
    units: Table,
    enrolment: Enrolment | None,
    edges: Table | None,
    design: Table | Randomization | None,
    warn: Warn,
    exposure: Exposure | None = None,
) -> tuple[Experiment, str | None]:
    """The experiment, as yet without covariates, and the column that names its units.

    `design` is a table of draws or a user's own, unless the spec declares the randomization.
    """
    if enrolment:
        if spec.id and units.find(spec.id, "variance.id") != enrolment.id_column:
            raise InputError(
                "`variance.id` must be the `id` of `assign`, whose units it takes. Leave it out."
            )
        ids, id_name = enrolment.present_ids, enrolment.id_column
    else:  # edges need ids that name units
        groups = group_columns(spec.randomization) if edges is None else ()
        id_name = id_column(units, spec.id, "variance.id", groups)
        ids = unit_ids(units, id_name, "variance.id", warn)
    require_size(len(ids))
    units = analysed_units(units, enrolment)
    if id_name is None and edges is not None:
        doubt_row_numbers(units, edges, ENDS, warn)
    if isinstance(design, Table):
        design = listed_draws(design, ids, warn)
    elif design is None and spec.randomization:
        design = declared_randomization(spec.randomization, units, warn)
    elif design is None:
        raise InputError(
            "The pinned assignment has no `draws`, so nothing was randomized and there is no"
            " variance."
        )
    exposure = exposure or contrast_exposure(spec, units, ids, edges, warn)
    return Experiment(ids, design, exposure, spec.estimator, np.ones((len(ids), 1))), id_name


def prepare_model(
    spec: VarianceSpec, units: Table, enrolment: Enrolment | None, warn: Warn
) -> Model:
    units = analysed_units(units, enrolment)
    return Model(
        covariate_matrix(spec.model, units, "variance", spec.missing, warn)[0].values,
        enrolment.balanced if enrolment else None,
        guessed_outcomes(spec, units, warn),
        bound_weights(spec, units, warn),
    )


def with_model(experiment: Experiment, model: Model) -> Experiment:
    return replace(experiment, covariates=model.covariates, balanced=model.balanced)
