"""Upper bounds from the relaxations, with their certificates."""

from typing import TYPE_CHECKING

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_problem
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.assign.core.results import Bounds


@stage("assign.precompute", keys=("relaxations", "branches", "time_limit"), solves=True)
def precompute(monitor: Monitor, *, spec: AssignSpec, model: Artifact, seed: int) -> Output:
    """Compute the upper bounds on the D-criterion."""
    from optrial.assign.steps.search import bound
    from optrial.report.frames import history_frame

    relaxations = bound(monitor, spec, load_problem(model), seed)
    return Output(objects={"relaxations": relaxations}, tables={"_history": history_frame(monitor)})


def load_bounds(artifact: Artifact) -> "Bounds":
    """The bounds and certificates that the stage `precompute` stored."""
    from optrial.assign.core.results import Leaf, Relaxations, TangentBound

    relaxations: Bounds = artifact.load("relaxations", Relaxations, Leaf, TangentBound)
    return relaxations
