"""The starting design, and the optimal approximate design with its bound."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.design.core.results import Start


@stage("design.precompute", stoppable=True)
def precompute(
    monitor: Monitor, *, model: Artifact, seed: int, time_limit: float, need_feasible: bool
) -> Output:
    from optrial.design.core.solve import START_SHARE, find_start
    from optrial.report.frames import history_frame

    problem = load_problem(model)
    monitor.restart(time_limit * START_SHARE)
    start = find_start(problem, stream(seed, "start"), monitor, need_feasible)
    return Output(objects={"start": start}, tables={"_history": history_frame(monitor)})


def load_start(artifact: Artifact) -> "Start":
    from optrial.design.core.results import Approximate, Start
    from optrial.design.core.tangent import Certificate

    start: Start = artifact.load("start", Start, Approximate, Certificate)
    return start
