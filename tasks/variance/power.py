"""Whether the design supports an interval, and what it can detect."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.plan import load_plans
from optrial.variance.spec import VarianceSpec


@stage("variance.appraise", keys=("planning", "level"), recheck=True, reported=True)
def power_analysis(monitor: Monitor, /, *, spec: VarianceSpec, **planned: Artifact) -> Output:
    """Forecasts the smallest detectable effect, and lists any cautions about the design."""
    from optrial.variance.steps import planning

    return Output(facts={"result": planning.power_analysis(monitor, spec, load_plans(planned))})
