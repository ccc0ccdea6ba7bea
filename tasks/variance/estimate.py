"""The estimate and its interval."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim


@stage("variance.estimate")
def estimate(
    monitor: Monitor,
    *,
    experiment: Artifact,
    model: Artifact,
    moments: Artifact,
    solved: Artifact,
    observed: Artifact,
    assisted: bool,
    drop_missing: bool,
    level: float,
) -> Output:
    from optrial.variance.check.recheck import recheck_estimate
    from optrial.variance.core.bound.solve import applicable_bounds
    from optrial.variance.core.interval.estimate import estimate
    from optrial.variance.steps.describe import estimate_result

    design, known, table = (
        load_experiment(experiment, model),
        load_moments(moments),
        observed.table("observed"),
    )
    treated, outcomes = table["treated"].to_numpy(), table["outcome"].to_numpy()
    bounds = applicable_bounds(known, load_claim(solved).kind, solved.matrix("bound"))
    found = estimate(
        design,
        known,
        bounds,
        treated,
        outcomes,
        assisted=assisted,
        drop_missing=drop_missing,
        level=level,
        monitor=monitor,
    )
    recheck_estimate(design, known, treated, outcomes, found.estimate, found.present)
    estimator = "assisted" if assisted else "horvitz_thompson"
    return Output(facts={"result": estimate_result(found) | {"variance_estimator": estimator}})
