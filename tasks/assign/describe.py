"""A factorial trial's assignment, with a column for each treatment."""

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage


@stage("assign.describe", keys=("factorial",), recheck=True, reported=True, shown="assignment")
def describe(monitor: Monitor, *, spec: AssignSpec, tested: Artifact) -> Output:
    """Write the assignment's files again, in place of those of `assign.test`.

    No other stage sees the treatments' names, so naming or renaming them cannot move anybody.
    """
    from optrial.assign.steps.factorial import with_treatments

    table = with_treatments(tested.table("assignment"), list(spec.factorial or ()), monitor.warn)
    return Output(tables={"assignment": table}, exports=["assignment.parquet", "assignment.csv"])
