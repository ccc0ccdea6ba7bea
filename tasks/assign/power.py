"""The power analysis of a randomized design."""

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.draws import load_draws
from optrial.tasks.assign.ingest import load_problem
from optrial.tasks.stage import stage


@stage("assign.appraise", keys=("planning",), recheck=True, reported=True)
def power(monitor: Monitor, *, spec: AssignSpec, model: Artifact, drawn: Artifact) -> Output:
    """Forecast the smallest average effect that the draws can detect."""
    from optrial.assign.steps.power import power_analysis

    result = power_analysis(monitor, spec, load_problem(model), load_draws(drawn))
    return Output(facts={"result": result})
