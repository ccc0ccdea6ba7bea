"""The bound for the estimator's linearisation, where the interval rests on that."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.model import load_model
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import solve
from optrial.variance.spec import VarianceSpec


@stage("variance.solve.linearised", keys=solve.keys, solves=True)
def linearised(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    experiment: Artifact,
    moments: Artifact,
    model: Artifact,
    target: Artifact | None,
    aimed: bool,
) -> Output:
    """Solves the bound for the estimator's residuals, if the standard error needs it."""
    from optrial.variance.steps.bound import linearised_bound
    from optrial.variance.steps.declare import with_model
    from optrial.variance.steps.objective import symmetric_matrix

    known = load_moments(moments)
    covariates = load_model(model)
    aim = None
    if target:
        aim = symmetric_matrix(
            load_table(target), len(known.joint), "variance.target_file", monitor.warn
        )
    design = with_model(load_experiment(experiment), covariates)
    bound = linearised_bound(monitor, spec, design, known, covariates, aim, aimed)
    output = Output(facts={"aimed": aimed}, notes={"proven": not monitor.hurried})
    if bound is not None:
        output.matrices["bound"] = bound
    return output
