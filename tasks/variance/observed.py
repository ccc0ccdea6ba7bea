"""What each unit really got, and its outcome."""

from optrial.monitor import Monitor
from optrial.spec.variance import VarianceSpec
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import analysed_units, load_experiment


@stage("variance.ingest.observed")
def observed(
    monitor: Monitor,
    *,
    spec: VarianceSpec,
    experiment: Artifact,
    outcomes: Artifact | None,
    units: Artifact | None,
    enrolled: Artifact | None,
    assigned: Artifact | None,
) -> Output:
    """From `outcomes`, or else from `units`. `assigned` has the draw that was picked."""
    import pandas as pd

    from optrial.prepare.experiment import observations
    from optrial.variance.estimate import require_possible

    design = load_experiment(experiment, None)
    if outcomes:
        table, id_name = load_table(outcomes), experiment.facts["id_column"]
        if enrolled:  # units that `assign` left out have no part in the analysis
            dropped = set(load_labels(enrolled).ids) - set(design.ids)
            table = table.rows(
                ~pd.Index(table.labels(id_name, "variance.outcomes", monitor.warn)).isin(dropped)
            )
    else:
        assert units is not None
        table, id_name = analysed_units(units, enrolled), None
    treated, values = observations(spec, table, design.ids, id_name, monitor.warn)
    require_possible(design, treated)
    if assigned:
        draws = assigned.table("draws")
        picked = draws[draws["draw"] == assigned.facts["picked"]]
        if set(picked["id"]) != {name for name, on in zip(design.ids, treated, strict=True) if on}:
            monitor.warn(
                "The treatment given is one of the draws, but not the one in assignment.csv."
            )
    return Output(
        tables={"observed": pd.DataFrame({"id": design.ids, "treated": treated, "outcome": values})}
    )
