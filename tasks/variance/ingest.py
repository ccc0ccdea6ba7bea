"""The experiment: its units, randomization and exposures; and apart from it, its covariates."""

from typing import TYPE_CHECKING

from optrial.errors import InputError
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.tables.table import Table
    from optrial.variance.core.experiment import Experiment

MODEL_KEYS = ("model", "missing", "guesses", "bound_weights")


def settings(spec: VarianceSpec) -> VarianceSpec:
    """The keys that `ingest` reads. A file counts by its cells, not by its path."""
    design = spec.randomization and spec.randomization.model_copy(update={"file": None})
    return spec.only("id", "directed", "contrast", "estimator").model_copy(
        update={"randomization": design}
    )


@stage("variance.ingest")
def ingest(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    units: Artifact,
    enrolled: Artifact | None,
    network: Artifact | None,
    draws: Artifact | None,
    assigned: Artifact | None,
) -> Output:
    """`enrolled` is the assignment's model if the units are its own. `draws` is a file of draws,
    and `assigned` the stage that made some."""
    import numpy as np

    from optrial.tables.table import Table
    from optrial.tables.units import id_column, unit_ids
    from optrial.variance.core.covariance.moments import require_size
    from optrial.variance.core.experiment import Experiment
    from optrial.variance.steps.experiment import (
        contrast_exposure,
        declared_randomization,
        listed_draws,
    )

    table = load_table(units)
    if enrolled:
        labels = load_labels(enrolled)
        if spec.id and table.find(spec.id, "variance.id") != labels.id_column:
            raise InputError(
                "`variance.id` must be the `id` of `assign`, whose units it takes. Leave it out."
            )
        table, id_name = table.rows(labels.present), labels.id_column
        ids = [name for name, present in zip(labels.ids, labels.present, strict=True) if present]
    else:  # edges need ids that name units
        id_name = id_column(table, spec.id, "variance.id", () if network else spec.groups)
        ids = unit_ids(table, id_name, "variance.id", monitor.warn)
    require_size(len(ids))
    if spec.randomization and not draws:
        design = declared_randomization(spec.randomization, table, monitor.warn)
    elif assigned:
        design = listed_draws(
            Table.of(assigned.table("draws"), "the draws of `assign`"), ids, monitor.warn
        )
    elif draws:
        design = listed_draws(load_table(draws), ids, monitor.warn)
    else:
        raise InputError(
            "The pinned assignment has no `draws`, so nothing was randomized and there is no"
            " variance."
        )
    exposure = contrast_exposure(
        spec, table, ids, load_table(network) if network else None, monitor.warn
    )
    experiment = Experiment(ids, design, exposure, spec.estimator, np.ones((len(ids), 1)))
    return Output(facts={"id_column": id_name or "id"}, objects={"experiment": experiment})


@stage("variance.ingest.model")
def ingest_model(
    monitor: Monitor, *, spec: VarianceSpec, units: Artifact, enrolled: Artifact | None
) -> Output:
    from optrial.formulas.model_matrix import covariate_matrix
    from optrial.variance.steps.objective import bound_weights, guessed_outcomes

    table = analysed_units(units, enrolled)
    return Output(
        objects={
            "covariates": (
                covariate_matrix(spec.model, table, "variance", spec.missing, monitor.warn)[
                    0
                ].values
            ),
            "balanced": load_problem(enrolled).matrix if enrolled else None,
            "guesses": guessed_outcomes(spec, table, monitor.warn),
            "weights": bound_weights(spec, table, monitor.warn),
        }
    )


def analysed_units(units: Artifact, enrolled: Artifact | None) -> "Table":
    table = load_table(units)
    return table.rows(load_labels(enrolled).present) if enrolled else table


def load_experiment(artifact: Artifact, model: Artifact | None) -> "Experiment":
    from dataclasses import replace

    from optrial.variance.core.experiment import Experiment
    from optrial.variance.core.exposure import NeighbourExposure
    from optrial.variance.core.randomization import Bernoulli, Complete, Draws

    bare: Experiment = artifact.load(
        "experiment", Experiment, NeighbourExposure, Bernoulli, Complete, Draws
    )
    if model is None:
        return bare
    return replace(bare, covariates=model.load("covariates"), balanced=model.load("balanced"))
