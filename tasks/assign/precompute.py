"""Upper bounds from the relaxations, with their certificates."""

from typing import TYPE_CHECKING

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_problem
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.assign.core.arms.certificate import Tangent
    from optrial.assign.core.results import Relaxations


@stage("assign.precompute", keys=("relaxations", "branches", "time_limit"), solves=True)
def precompute(monitor: Monitor, *, spec: AssignSpec, model: Artifact, seed: int) -> Output:
    from optrial.assign.steps.search import bound
    from optrial.report.frames import history_frame

    relaxations = bound(monitor, spec, load_problem(model), seed)
    return Output(objects={"relaxations": relaxations}, tables={"_history": history_frame(monitor)})


def load_relaxations(artifact: Artifact) -> "Relaxations | Tangent":
    from optrial.assign.core.arms.certificate import Tangent
    from optrial.assign.core.results import Leaf, Relaxations

    relaxations: Relaxations | Tangent = artifact.load("relaxations", Relaxations, Leaf, Tangent)
    return relaxations
