"""A proof in the artifact of the stage that found it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from optrial import limits
from optrial.errors import confirm, counted
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.design.ingest import load_problem

if TYPE_CHECKING:
    from optrial.design.core.proof import Proof


def with_proof(output: Output, proof: "Proof | None", bound: float = math.inf) -> Output:
    """The output with the proof's tables, and the bound that it proves."""
    if proof is not None:
        from optrial.design.steps.solve.proof_tables import proof_tables

        output.tables |= proof_tables(proof)
        output.facts |= {"nodes": len(proof), "bound": bound if bound < math.inf else None}
    return output


def with_proof_set_aside(solved: Artifact) -> Artifact:
    """For `verify`: the same artifact, but with a proof that every replay rejects."""
    facts = solved.facts | {"set_aside": True}
    return replace(solved, manifest=solved.manifest | {"facts": facts})


def load_proof(
    solved: Artifact, candidates: int, most: float = limits.REPLAYED_NODES
) -> "Proof | None":
    """The stage's proof, if it has one of at most `most` nodes."""
    from optrial.design.core.proof import Proof
    from optrial.design.steps.solve.proof_tables import read_proof

    if solved.facts.get("set_aside"):
        return Proof.empty()
    return (
        read_proof(solved.arrow, candidates) if 0 < solved.facts.get("nodes", 0) <= most else None
    )


def replay_in_full(monitor: Monitor, stored: Artifact, *, model: Artifact, **_: Any) -> Output:
    """Replay a stored proof for `verify`, whatever its size."""
    from optrial.design.check.replay.tree import replay
    from optrial.design.core.result import ExactDesign

    if "nodes" not in stored.facts:
        return Output()
    problem = load_problem(model)
    proof = load_proof(stored, problem.candidates, math.inf)
    confirm(proof and len(proof) == stored.facts["nodes"], "the proof has another number of nodes")
    assert proof is not None
    # The bound that the result states, and not the copy of it beside the proof.
    bound = math.inf if "infeasible" in stored.facts else stored.load("solution", ExactDesign).bound
    replay(problem, proof, bound)
    return Output(
        facts={"result": {"checks": [f"replayed its proof of {counted(len(proof), 'node')}"]}}
    )
