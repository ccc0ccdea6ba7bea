"""The covariance, the joint probabilities and the unobservable pairs."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.core.experiment import Moments

KEYS = ("simulation_draws", "unreachable", "allow_bias", "min_probability")


@stage("variance.precompute", stoppable=True)
def precompute(
    monitor: Monitor, *, spec: VarianceSpec, experiment: Artifact, model: Artifact | None, seed: int
) -> Output:
    import pandas as pd

    from optrial.variance.core.bound.solve import with_threshold
    from optrial.variance.core.covariance.moments import MomentSettings, compute_moments
    from optrial.variance.core.experiment import upper_pairs
    from optrial.variance.steps.describe import exposure_table

    design = load_experiment(experiment, model)
    monitor.restart()
    settings = MomentSettings(spec.simulation_draws, spec.unreachable == "drop", spec.allow_bias)
    moments = compute_moments(design, settings, stream(seed, "moments"), monitor)
    moments = with_threshold(moments, spec.min_probability, design.ids)
    small = ("kept", "chances", "method", "simulation_error", "min_probability")
    return Output(
        objects={"moments": {name: getattr(moments, name) for name in small}},
        matrices={"covariance": moments.covariance, "probabilities": moments.joint},
        tables={
            "exposures": exposure_table(design.ids, moments),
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
    from optrial.variance.core.experiment import Moments

    return Moments(
        artifact.matrix("covariance"), artifact.matrix("probabilities"), **artifact.load("moments")
    )
