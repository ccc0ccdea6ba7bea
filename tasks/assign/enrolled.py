"""The rows that `design` chose, as the units of `assign`."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import load_table, table_output
from optrial.tasks.stage import stage


@stage("assign.ingest.units")
def enrolled(monitor: Monitor, *, tested: Artifact) -> Output:
    """Keep only the chosen rows, so that a new bound on the same design does not rerun `assign`."""
    return table_output(load_table(tested))
