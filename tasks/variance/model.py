"""The covariates. They are apart from the experiment, since most covariances do not need them."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_enrolment
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.steps.declare import UnitColumns


@stage("variance.ingest.model", keys=("model", "missing", "guesses", "bound_weights"))
def ingest_model(
    monitor: Monitor, *, spec: VarianceSpec, units: Artifact, enrolled: Artifact | None
) -> Output:
    """Evaluates the covariates, the guessed outcomes and the bound's weights."""
    from optrial.variance.steps.declare import prepare_model

    model = prepare_model(spec, load_table(units), load_enrolment(enrolled), monitor.warn)
    return Output(facts={"columns": model.covariates.shape[1]}, objects=model._asdict())


def load_model(artifact: Artifact) -> "UnitColumns":
    """The arrays that `ingest_model` stored."""
    from optrial.formulas.model_matrix import Levels
    from optrial.variance.steps.declare import UnitColumns

    stored = artifact.manifest["objects"]  # earlier releases stored no strata or levels
    return UnitColumns(
        **{name: artifact.load(name, Levels) for name in UnitColumns._fields if name in stored}
    )
