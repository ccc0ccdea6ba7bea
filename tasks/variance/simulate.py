"""The simulation on guessed outcomes."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_enrolment
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.tasks.variance.plan import load_plans
from optrial.variance.spec import VarianceSpec


@stage(
    "variance.simulate",
    keys=("simulate", "variance_estimator", "level"),
    stoppable=True,
    recheck=True,
    reported=True,
    shown="simulation",
)
def simulate(
    monitor: Monitor,
    /,
    *,
    spec: VarianceSpec,
    units: Artifact,
    seed: int,
    enrolled: Artifact | None = None,
    **planned: Artifact,
) -> Output:
    """Simulates the experiment, and writes simulation.csv. `planned` is as for `load_plans`."""
    from optrial.variance.steps import planning
    from optrial.variance.steps.declare import analysed_units

    plan = load_plans(planned)
    rows = analysed_units(load_table(units), load_enrolment(enrolled))
    table = planning.simulate(monitor, spec, plan, rows, seed)
    return Output(
        facts={"result": {"simulation": table.to_dict("records")}},
        tables={"simulation": table},
        exports=["simulation.csv"],
    )
