"""The units in the order in which they were assigned, in case their file has been sorted."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels
from optrial.tasks.ingest import load_table, table_output
from optrial.tasks.stage import stage


@stage("assign.ingest.ordered")
def ordered(monitor: Monitor, *, units: Artifact, now: Artifact, then: Artifact) -> Output:
    """Put the units back in the order of `then`. `now` and `then` are models of the same units."""
    from optrial.tables.units import id_index

    rows = id_index(load_labels(now).ids).get_indexer(id_index(load_labels(then).ids))
    return table_output(load_table(units).rows(rows))
