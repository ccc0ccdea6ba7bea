"""The ledger's rows: the units that earlier runs assigned."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Output
from optrial.tasks.stage import stage


@stage("assign.ingest.earlier")
def earlier(monitor: Monitor, *, rows: bytes) -> Output:
    from optrial.ledger.rows import read_rows

    return Output(tables={"rows": read_rows(rows)[["id", "treated", "probability", "wave"]]})
