"""The subgroups and the effect model."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_enrolment
from optrial.tasks.ingest import load_table
from optrial.tasks.stage import stage
from optrial.variance.spec import VarianceSpec


@stage("variance.ingest.questions", keys=("by", "effect_model", "missing"))
def heterogeneity(
    monitor: Monitor, *, spec: VarianceSpec, units: Artifact, enrolled: Artifact | None
) -> Output:
    """Reads the subgroups of `by` and the terms of `effect_model`."""
    from optrial.variance.steps.declare import analysed_units
    from optrial.variance.steps.heterogeneity import prepare_heterogeneity

    rows = analysed_units(load_table(units), load_enrolment(enrolled))
    return Output(objects={"questions": prepare_heterogeneity(spec, rows, monitor.warn)})
