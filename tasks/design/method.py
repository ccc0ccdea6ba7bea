"""Refusing a method that cannot express the problem, before any time is spent."""

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.stage import stage


@stage("design.ingest.method")
def check_method(monitor: Monitor, *, model: Artifact, method: str, solver: str) -> Output:
    """Raise the refusal, if the method cannot solve the problem."""
    from optrial.design.steps.solve import search

    search.check_method(load_problem(model), method, solver)
    return Output()
