"""What the draws buy for the average effect."""

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.draws import load_draws
from optrial.tasks.assign.ingest import load_problem
from optrial.tasks.stage import stage


@stage("assign.appraise", keys=("planning",), recheck=True, reported=True)
def appraise(monitor: Monitor, *, spec: AssignSpec, model: Artifact, drawn: Artifact) -> Output:
    from optrial.assign.steps import appraise as step

    result = step.appraise(monitor, spec, load_problem(model), load_draws(drawn))
    return Output(facts={"result": result})
