"""The arms of a wave's arrivals, in permuted blocks."""

from typing import Any

from optrial.assign.spec import AssignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.assign.waves import load_waves
from optrial.tasks.stage import stage


@stage("assign.solve.blocks", keys=("block_sizes", "strata"))
def blocks(
    monitor: Monitor,
    /,
    *,
    spec: AssignSpec,
    model: Artifact,
    secret: bytes,
    branch: int,
    **recorded: Any,
) -> Output:
    """Allocate the new units. Only the hash of `secret`, the seed, is stored.

    `recorded` comes from `recorded_waves`.
    """
    import numpy as np

    from optrial.assign.steps.blocks import allocate_in_blocks

    problem = load_problem(model)
    labels = load_labels(model)
    rng = np.random.default_rng(int.from_bytes(secret))
    table, scheme = allocate_in_blocks(
        monitor, spec, problem, labels, load_waves(recorded), branch, rng
    )
    return Output(facts={"arms": labels.arms, "scheme": scheme}, tables={"allocated": table})
