"""The rehearsal on guessed outcomes."""

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import analysed_units, load_experiment
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim
from optrial.variance.spec import VarianceSpec

KEYS = ("simulate", "variance_estimator", "level")


@stage("variance.simulate", stoppable=True, timed=False)
def simulate(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    units: Artifact,
    enrolled: Artifact | None,
    experiment: Artifact,
    model: Artifact,
    moments: Artifact,
    solved: Artifact,
    seed: int,
) -> Output:
    from optrial.variance.core.bound.solve import applicable_bounds
    from optrial.variance.core.interval.rehearsal import rehearse
    from optrial.variance.steps.describe import rehearsal_table
    from optrial.variance.steps.objective import outcome_pair

    assert spec.simulate is not None
    known = load_moments(moments)
    rows = rehearse(
        load_experiment(experiment, model),
        known,
        applicable_bounds(known, load_claim(solved).kind, solved.matrix("bound")),
        outcome_pair(
            spec.simulate.outcomes, analysed_units(units, enrolled), "simulate", monitor.warn
        ),
        draws=spec.simulate.draws,
        assisted=spec.variance_estimator == "assisted",
        level=spec.level,
        rng=stream(seed, "simulate"),
        monitor=monitor,
    )
    table = rehearsal_table(rows)
    return Output(
        facts={"result": {"simulation": table.to_dict("records")}},
        tables={"simulation": table},
        exports=["simulation.csv"],
    )
