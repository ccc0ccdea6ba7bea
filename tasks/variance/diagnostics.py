"""How far the Horvitz–Thompson variance estimate can be from the bound."""

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.precompute import load_moments


@stage("variance.diagnostics", keys=("diagnostics",), stoppable=True, recheck=True, reported=True)
def diagnostics(
    monitor: Monitor, *, experiment: Artifact, moments: Artifact, solved: Artifact, seed: int
) -> Output:
    """Computes ‖Cov(R)‖, and the limit that it gives on the variance estimate's error."""
    from optrial.variance.core.bounds.dense.precision import design_dependence

    known = load_moments(moments)
    bound = solved.matrix("bound")
    found = design_dependence(
        load_experiment(experiment), known, bound, stream(seed, "diagnostics"), monitor.stop
    )
    if found is None:
        return Output()
    norm, exact = found
    # Proposition 5: the mean squared error of n·V̂ is at most this times max|θ|⁴.
    factor = norm * float((bound**2).sum()) / known.units**2
    return Output(
        facts={
            "result": {"diagnostics": {"dependence": norm, "exact": exact, "error_factor": factor}}
        }
    )
