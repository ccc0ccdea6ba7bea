"""The starting design, and the optimal approximate design with its bound."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem
from optrial.tasks.design.proof import replay_in_full, with_proof
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.design.core.result import Start


@stage("design.precompute", solves=True, recheck=replay_in_full)
def precompute(
    monitor: Monitor, *, model: Artifact, seed: int, time_limit: float, need_feasible: bool
) -> Output:
    """Find a good design on a list by exchange, and the optimal approximate design."""
    from optrial.design.core.proof import RefutedError
    from optrial.design.steps.solve.search import find_start
    from optrial.report.frames import history_frame

    try:
        start = find_start(monitor, load_problem(model), need_feasible, time_limit, seed)
    except RefutedError as error:
        return with_proof(Output(facts={"infeasible": str(error)}), error.proof)
    return Output(objects={"start": start}, tables={"_history": history_frame(monitor)})


def load_start(artifact: Artifact) -> "Start":
    """The start that the precompute stage stored."""
    from optrial.design.core.certificate.tangent import ListCertificate
    from optrial.design.core.result import Approximate, Start

    start: Start = artifact.load("start", Start, Approximate, ListCertificate)
    return start
