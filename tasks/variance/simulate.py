"""The rehearsal on guessed outcomes."""

from optrial.monitor import Monitor, stream
from optrial.spec.variance import VarianceSpec
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import analysed_units, load_experiment
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim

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
    from optrial.describe.variance import rehearsal_table
    from optrial.prepare.objective import outcome_pair
    from optrial.variance.rehearsal import rehearse
    from optrial.variance.solve import applicable_bounds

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
