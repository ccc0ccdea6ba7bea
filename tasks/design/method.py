"""Refusing a method that cannot express the problem, before any time is spent."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.stage import stage


@stage("design.ingest.method")
def check_method(monitor: Monitor, *, model: Artifact, method: str, solver: str) -> Output:
    from optrial.design.core.solve import Method, refuse_unsupported

    refuse_unsupported(load_problem(model), Method.named(method, solver))
    return Output()
