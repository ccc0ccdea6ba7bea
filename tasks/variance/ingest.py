"""The experiment: its units, randomization and exposures."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.spec.base import as_list
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.draws import load_draws
from optrial.tasks.assign.ingest import load_enrolment, load_problem
from optrial.tasks.ingest import file_stage, load_table
from optrial.tasks.stage import stage
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.numerics.linalg import Arms
    from optrial.variance.core.experiment import Experiment
    from optrial.variance.steps.assigned import AssignedDraws

units_file = file_stage("variance.ingest.units", "units")
reread_file = file_stage("variance.ingest.reread", "units")
network_file = file_stage("variance.ingest.network", "network")
draws_file = file_stage("variance.ingest.draws", "randomization")
bound_file = file_stage("variance.ingest.bound", "bound_file")
target_file = file_stage("variance.ingest.target", "target_file")
outcomes_file = file_stage("variance.ingest.outcomes", "outcomes")


@stage("variance.ingest.where", keys=("where", "id", "randomization"))
def where(monitor: Monitor, *, spec: VarianceSpec, units: Artifact, linked: bool) -> Output:
    """Picks the rows of the units that were in the experiment."""
    from optrial.variance.steps.declare import enrol

    return Output(objects={"enrolment": enrol(spec, load_table(units), linked, monitor.warn)})


@stage(
    "variance.ingest",
    keys=("id", "where", "randomization", "directed", "contrast", "estimator", "control"),
)
def ingest(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    units: Artifact,
    enrolled: Artifact | None,
    network: Artifact | None,
    draws: Artifact | None,
    assigned: Artifact | None,
    assigned_units: Artifact | None,
    treatment: str | list[str] | None,
    outcomes: Artifact | None,
) -> Output:
    """Builds the experiment from its units, its randomization and its network.

    `enrolled` is the assignment's model if the units are its own, or else what `where` picked.
    `draws` is a file of draws, and `assigned` the stage that made some, or that joined those of all
    waves. `treatment` and `outcomes` are given only if the design depends on them.
    """
    from optrial.variance.steps.arms import TreatmentColumn
    from optrial.variance.steps.declare import declare
    from optrial.variance.steps.form import shape_of

    listed = load_table(draws) if draws else None
    design = (
        load_assigned_draws(assigned, assigned_units)[0] if assigned and assigned_units else listed
    )
    edges, measured = (load_table(file) if file else None for file in (network, outcomes))
    received = TreatmentColumn(as_list(treatment), measured) if treatment else None
    experiment, id_name = declare(
        spec,
        load_table(units),
        load_enrolment(enrolled),
        edges,
        design,
        monitor.warn,
        None,
        received,
    )
    facts = {"id_column": id_name or "id", "shape": shape_of(experiment)}
    return Output(facts=facts, objects={"experiment": experiment})


def load_assigned_draws(assigned: Artifact, model: Artifact) -> tuple["AssignedDraws", "Arms"]:
    """The draws of `assign`, and the arms that it delivered."""
    from optrial.tables.units import WaveDraws
    from optrial.variance.steps.assigned import AssignedDraws

    enrolment = load_enrolment(model)
    assert enrolment is not None
    known = enrolment.present_ids, enrolment.arms
    if not assigned.has("draws"):
        waves = WaveDraws(**{name: assigned.load(name) for name in assigned.manifest["objects"]})
        return AssignedDraws(*known, waves), waves.treated
    drawn = load_draws(assigned)
    table = drawn.table[:, load_problem(model).group]
    return AssignedDraws(*known, table), table[drawn.picked]


def load_experiment(artifact: Artifact) -> "Experiment":
    """The stored experiment, without its covariates. It is decoded once for each artifact."""
    from optrial.exposure.mapping import NeighbourExposure
    from optrial.tables.units import RowNumbers
    from optrial.variance.core.experiment import Experiment
    from optrial.variance.core.randomization import Bernoulli, Complete, Draws
    from optrial.variance.core.several_arms import SeveralArms
    from optrial.variance.core.waves import Waves

    if "experiment" not in artifact.loaded:
        artifact.loaded["experiment"] = artifact.load(
            "experiment",
            Experiment,
            NeighbourExposure,
            Bernoulli,
            Complete,
            Draws,
            Waves,
            SeveralArms,
            RowNumbers,
        )
    experiment: Experiment = artifact.loaded["experiment"]
    return experiment
