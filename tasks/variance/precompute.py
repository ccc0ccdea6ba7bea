"""The covariance, the joint probabilities and the unobservable pairs."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.model import load_model
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.core.experiment import Moments

_STORED_AS = {
    "kept": "kept",
    "probabilities": "chances",
    "method": "method",
    "simulation_error": "simulation_error",
    "min_probability": "min_probability",
}
"""The fields of `Moments` other than its matrices, with the names under which they are stored."""


@stage(
    "variance.precompute",
    keys=("simulation_draws", "unreachable", "allow_bias", "min_probability"),
    solves=True,
    recheck=True,
)
def precompute(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    experiment: Artifact,
    seed: int,
    model: Artifact | None = None,
) -> Output:
    """Computes A and P. `model` is given only if the estimator uses it."""
    import pandas as pd

    from optrial.variance.core.experiment import upper_pairs
    from optrial.variance.steps.bound import find_moments
    from optrial.variance.steps.declare import with_model
    from optrial.variance.steps.describe import exposure_table

    design = load_experiment(experiment)
    design = with_model(design, load_model(model)) if model else design
    moments = find_moments(monitor, spec, design, seed)
    return Output(
        objects={"moments": {key: getattr(moments, name) for name, key in _STORED_AS.items()}},
        matrices={"covariance": moments.covariance, "probabilities": moments.joint},
        tables={
            "exposures": exposure_table(design.ids, moments.kept, moments.probabilities),
            "unobservable": pd.DataFrame(
                upper_pairs(moments.unobservable).T, columns=["row", "col"]
            ),
        },
        exports=[
            "covariance.parquet",
            "probabilities.parquet",
            "exposures.parquet",
            "exposures.csv",
        ],
    )


def load_moments(artifact: Artifact) -> "Moments":
    """The moments that `precompute` stored."""
    from optrial.variance.core.experiment import Moments

    stored = artifact.load("moments")
    return Moments(
        covariance=artifact.matrix("covariance"),
        joint=artifact.matrix("probabilities"),
        **{name: stored[key] for name, key in _STORED_AS.items() if key in stored},
    )
