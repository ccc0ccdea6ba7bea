"""Upper bounds from the relaxations, with their certificates."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor, stream
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_problem
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.assign.core.results import Relaxations


@stage("assign.precompute", stoppable=True)
def precompute(
    monitor: Monitor,
    *,
    model: Artifact,
    wanted: list[str] | None,
    branches: int | None,
    seed: int,
    time_limit: float,
) -> Output:
    from optrial.assign.core.solve import BOUND_SHARE, relax
    from optrial.report.frames import history_frame

    problem = load_problem(model)
    monitor.restart(time_limit * BOUND_SHARE)
    relaxations = relax(problem, wanted, branches, stream(seed, "bounds"), monitor)
    return Output(objects={"relaxations": relaxations}, tables={"_history": history_frame(monitor)})


def load_relaxations(artifact: Artifact) -> "Relaxations":
    from optrial.assign.core.results import Leaf, Relaxations

    relaxations: Relaxations = artifact.load("relaxations", Relaxations, Leaf)
    return relaxations
