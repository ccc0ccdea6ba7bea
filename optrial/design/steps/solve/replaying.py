"""Deciding which proofs are replayed, and withdrawing a claim whose proof does not hold."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from optrial import limits
from optrial.design.check.replay.tree import replay
from optrial.design.core.problem import DesignProblem
from optrial.design.core.proof import REJECTED, Proof
from optrial.design.core.result import Approximate, ExactDesign
from optrial.errors import CheckError, InfeasibleError, NoSolutionError, Warn
from optrial.runtime.monitor import gap_between

REPLAYED = "replayed"
NOT_REPLAYED = "not replayed"


def _fault(problem: DesignProblem, proof: Proof, bound: float) -> str | None:
    """Say what is wrong with a proof, or return None if it holds."""
    try:
        replay(problem, proof, bound)
    except CheckError as error:
        return error.cause
    return None


def replayed(
    problem: DesignProblem, solution: ExactDesign, approximate: Approximate, warn: Warn
) -> tuple[ExactDesign, str | None]:
    """Replay a solution's proof. Returns the solution, less any claim that the replay rejects, and
    the result's `proof`: "replayed", "not replayed", or None if no optimum is claimed.

    The recheck has already recomputed the approximate design's bound, which is a proof of one node.
    """
    if solution.status != "optimal":
        return solution, None
    bound = min(approximate.bound, solution.value)
    gap = gap_between(solution.value, bound, problem.criterion.logarithmic)
    if solution.method.startswith(("milp", "misocp")):
        return solution, NOT_REPLAYED
    if gap <= limits.OPTIMAL_GAP or not problem.runs:
        return solution, REPLAYED
    if solution.proof is None or len(solution.proof) > limits.REPLAYED_NODES:
        return solution, NOT_REPLAYED
    if not (fault := _fault(problem, solution.proof, solution.bound)):
        return solution, REPLAYED
    scope = f"The search's proof {REJECTED} ({fault}), so its bound is discarded."
    warn(scope)
    weaker = replace(solution, bound=bound, gap=gap, scope=scope)
    return replace(weaker, status="feasible", stopped="search complete"), None


def refuse(problem: DesignProblem, message: str, proof: Proof | None) -> NoReturn:
    """Raise the error for a problem that the search found infeasible, after replaying its proof."""
    if proof is None or len(proof) > limits.REPLAYED_NODES:
        raise InfeasibleError(f"{message} The proof was not replayed.") from None
    if fault := _fault(problem, proof, np.inf):
        raise NoSolutionError(
            f"No design was found. The search's proof that there is none {REJECTED}"
            f" ({fault}), so one may exist. Loosen a constraint, or set `coded: true`."
        ) from None
    raise InfeasibleError(f"{message} The proof was replayed.") from None
