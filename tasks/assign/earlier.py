"""The ledger's rows: the units that earlier runs assigned."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Output
from optrial.tasks.stage import stage


@stage("assign.ingest.earlier")
def earlier(monitor: Monitor, *, rows: bytes) -> Output:
    """Read the id, arm, probability and wave of each unit in the ledger's `rows`."""
    from optrial.ledger.rows import arm_labels, read_rows

    table = read_rows(rows)
    return Output(
        tables={"rows": table[["id", "probability", "wave"]].assign(arm=arm_labels(table))}
    )
