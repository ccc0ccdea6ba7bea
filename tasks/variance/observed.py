"""What each unit really got, and its outcome."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_enrolment
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.variance.spec import VarianceSpec


@stage("variance.ingest.observed", keys=("treatment", "outcome"))
def observed(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    experiment: Artifact,
    outcomes: Artifact | None,
    units: Artifact,
    enrolled: Artifact | None,
    assigned: Artifact | None,
) -> Output:
    """From `outcomes`, or else from `units`. `assigned` has the draw that was picked."""
    import pandas as pd

    from optrial.tables.units import id_index
    from optrial.variance.core.interval.estimate import require_possible
    from optrial.variance.steps.declare import analysed_units
    from optrial.variance.steps.observed import observations

    design, id_name = load_experiment(experiment), experiment.facts["id_column"]
    table, delivered = load_table(outcomes) if outcomes else None, None
    enrolment = load_enrolment(enrolled)
    if table is not None and enrolment:  # units that `assign` left out have no part in the analysis
        dropped = id_index(set(enrolment.ids) - set(design.ids))
        given = table.labels(id_name, "variance.outcomes", monitor.warn)
        table = table.rows(~pd.Index(given).isin(dropped))
    if assigned and not assigned.has("draws"):
        delivered = assigned.load("treated")
    elif assigned:
        draws = assigned.table("draws")
        picked = draws["id"][draws["draw"] == assigned.facts["picked"]]
        delivered = id_index(design.ids).isin(id_index(picked))
    treated, values = observations(
        spec,
        design,
        analysed_units(load_table(units), enrolment),
        table,
        id_name,
        delivered,
        monitor.warn,
    )
    require_possible(design, treated)
    if delivered is not None and (treated != delivered).any():
        monitor.warn("The treatment given is one of the draws, but not the one in assignment.csv.")
    return Output(
        tables={"observed": pd.DataFrame({"id": design.ids, "treated": treated, "outcome": values})}
    )
