"""The starting design, and the optimal approximate design with its bound."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.design.core.results import Start


@stage("design.precompute", solves=True)
def precompute(
    monitor: Monitor, *, model: Artifact, seed: int, time_limit: float, need_feasible: bool
) -> Output:
    from optrial.design.steps.search import find_start
    from optrial.report.frames import history_frame

    start = find_start(monitor, load_problem(model), need_feasible, time_limit, seed)
    return Output(objects={"start": start}, tables={"_history": history_frame(monitor)})


def load_start(artifact: Artifact) -> "Start":
    from optrial.design.core.results import Approximate, Start
    from optrial.design.core.tangent import Certificate

    start: Start = artifact.load("start", Start, Approximate, Certificate)
    return start
