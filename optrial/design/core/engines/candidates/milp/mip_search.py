"""Solving a mixed-integer formulation, and checking what the solver claims."""

import numpy as np

from optrial import limits
from optrial.design.core.engines.candidates.exchange import exchange
from optrial.design.core.engines.candidates.milp.formulations import Formulation
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.design.core.result import Search
from optrial.numerics.linalg import Ints
from optrial.numerics.mip.solve import solve_program
from optrial.runtime.monitor import Monitor, gap_between


def solve_formulation(
    problem: DesignProblem,
    formulation: Formulation,
    best: Ints | None,
    solver: str,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Search:
    """Solve the program, and recompute the value of each design that the solver returns.

    A design that is worse than the solver believed is cut off, and the program is solved again. The
    solver's bound is discarded if a known design is better than it.
    """
    program = formulation.program
    picks = formulation.picks
    hint = formulation.hint
    white = problem.whitened
    bound = -np.inf
    excluded: list[Ints] = []
    while True:
        verdict = solve_program(program, solver, monitor, hint)
        if verdict.solution is not None:
            chosen = np.round(verdict.solution[picks])
            counts = np.bincount(formulation.owners, chosen, problem.candidates).astype(np.int64)
            best = min(best, counts, key=white.value)
        value = white.value(best)
        still_inside = best is not None and not any((best == old).all() for old in excluded)
        if still_inside and verdict.bound * program.unit > value * (1 + limits.OPTIMAL_GAP):
            bound = np.inf
            break
        bound = max(bound, min(verdict.bound * program.unit, value))
        monitor.report(value, bound)
        closed = bound == value or gap_between(value, bound, False) <= limits.OPTIMAL_GAP / 2
        if closed or not verdict.finished or verdict.solution is None or monitor.expired:
            break
        program.require(picks, chosen, high=problem.runs - 1)
        excluded.append(counts)
        hint = None
    polished = exchange(white, rng, monitor.share(1.0, silent=True), best, patience=1)
    if white.value(polished, CLEARLY) < bound * (1 - limits.OPTIMAL_GAP):
        monitor.warn(f"{solver} claimed a bound that a known design refutes; it was discarded.")
        return Search(polished, -np.inf, False)
    return Search(best, bound, closed)
