"""A proof in the artifact of the stage that found it."""

import math
from typing import TYPE_CHECKING, Any

from optrial import limits
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem

if TYPE_CHECKING:
    from optrial.design.core.proof import Proof


def with_proof(output: Output, proof: "Proof | None", bound: float = math.inf) -> Output:
    if proof is not None:
        from optrial.design.steps.proof_tables import proof_tables

        output.tables |= proof_tables(proof)
        output.facts |= {"nodes": len(proof), "bound": bound if bound < math.inf else None}
    return output


def load_proof(
    solved: Artifact, candidates: int, most: float = limits.REPLAYED_NODES
) -> "Proof | None":
    from optrial.design.steps.proof_tables import read_proof

    return (
        read_proof(solved.arrow, candidates) if 0 < solved.facts.get("nodes", 0) <= most else None
    )


def replay_in_full(monitor: Monitor, stored: Artifact, *, model: Artifact, **_: Any) -> Output:
    """For `verify`, whatever the proof's size."""
    from optrial.design.check.replay.tree import replay

    if "nodes" not in stored.facts:
        return Output()
    problem, bound = load_problem(model), stored.facts["bound"]
    proof = load_proof(stored, problem.candidates, math.inf)
    assert proof is not None
    replay(problem, proof, math.inf if bound is None else bound)
    return Output(facts={"result": {"checks": [f"replayed its proof of {len(proof):,} nodes"]}})
