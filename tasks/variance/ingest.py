"""The experiment: its units, randomization and exposures."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_enrolment
from optrial.tasks.ingest import file_stage, load_table
from optrial.tasks.stage import stage
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.core.experiment import Experiment

units_file = file_stage("variance.ingest.units", "units")
network_file = file_stage("variance.ingest.network", "network")
draws_file = file_stage("variance.ingest.draws", "randomization")
bound_file = file_stage("variance.ingest.bound", "bound_file")
target_file = file_stage("variance.ingest.target", "target_file")
outcomes_file = file_stage("variance.ingest.outcomes", "outcomes")


@stage("variance.ingest", keys=("id", "randomization", "directed", "contrast", "estimator"))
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
    and `assigned` the stage that made some, or that joined those of all waves."""
    from optrial.tables.table import Table
    from optrial.variance.core.waves import Waves
    from optrial.variance.steps.declare import declare

    listed: Table | Waves | None = load_table(draws) if draws else None
    if assigned and assigned.has("draws"):
        listed = Table.of(assigned.table("draws"), "the draws of `assign`")
    elif assigned:
        listed = Waves(*map(assigned.load, ("wave", "tables", "treated")))
    edges = load_table(network) if network else None
    experiment, id_name = declare(
        spec, load_table(units), load_enrolment(enrolled), edges, listed, monitor.warn
    )
    return Output(facts={"id_column": id_name or "id"}, objects={"experiment": experiment})


def load_experiment(artifact: Artifact) -> "Experiment":
    from optrial.variance.core.experiment import Experiment
    from optrial.variance.core.exposure import NeighbourExposure
    from optrial.variance.core.randomization import Bernoulli, Complete, Draws
    from optrial.variance.core.waves import Waves

    experiment: Experiment = artifact.load(
        "experiment", Experiment, NeighbourExposure, Bernoulli, Complete, Draws, Waves
    )
    return experiment
