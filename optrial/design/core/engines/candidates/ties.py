"""Choosing, among equally good designs on a list, one with little aliasing."""

import numpy as np

from optrial.design.core.aliasing import TIED, Interactions
from optrial.design.core.blocks import Blocks
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.compiled import compile_exchange
from optrial.design.core.engines.candidates.exchange import descent_cost, search_once
from optrial.design.core.engines.candidates.kernel_data import flatten
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.numerics.jit import threads
from optrial.numerics.linalg import Ints
from optrial.runtime.monitor import Monitor

_TRIES = 96
_EFFORT = 3e8


def _bayesian_d_problem(
    white: DesignProblem, interactions: Interactions, precision: float
) -> DesignProblem:
    """Add the omitted interactions to a D-optimal problem, with a prior of this precision on them.

    This is the Bayesian D-optimality of DuMouchel and Jones (1994, A simple Bayesian modification
    of D-optimal designs to reduce dependence on an assumed model, Technometrics 36). It favours
    designs that can separate those interactions from the model's terms, and so gives good starts.
    """
    omitted = interactions.columns(interactions.effects)
    rows = np.hstack([white.all_rows, omitted])
    prior = np.sqrt(precision) * np.eye(rows.shape[1])[white.parameters :]
    return DesignProblem(
        regressors=rows[: white.candidates],
        runs=white.runs,
        criterion=Criterion.determinant(rows.shape[1]),
        upper=white.upper,
        fixed=np.vstack([rows[white.candidates :], prior]),
        on_counts=white.on_counts,
    ).whitened


def least_aliased(
    problem: DesignProblem,
    interactions: Interactions,
    counts: Ints,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Ints:
    """Return the least aliased design found that has the same criterion value as `counts`.

    It runs the exchange from many starts, so a less aliased design may still exist.
    """
    white = problem.whitened
    made = np.arange(problem.candidates, len(interactions.effects))
    rows = problem.all_rows

    def aliasing(design: Ints) -> tuple[float, float]:
        runs = np.append(made, np.repeat(np.arange(len(design)), design))
        return interactions.aliasing(rows[runs], interactions.effects[runs], Blocks.none(len(runs)))

    value = white.value(counts)
    least = aliasing(counts)
    cost = descent_cost(flatten(white))
    tries = min(int(_EFFORT / (5 * cost)), _TRIES)
    perturbations = 4
    if not any(least) or not tries or monitor.expired:
        return counts
    compile_exchange(monitor)
    with monitor.alarm() as halt:
        flat = flatten(white, halt)
        guides = []
        if interactions.pairs.shape[1] <= 4 * white.parameters + 10:
            guides = [
                flatten(_bayesian_d_problem(white, interactions, p * white.runs), halt)
                for p in (1, 10)
            ]

        def search(turn: int, seed: int) -> Ints:
            if turn % 3 >= len(guides):
                return search_once(flat, None, perturbations, seed)[1]
            start = search_once(guides[turn % 3], None, perturbations, seed)[1]
            return search_once(flat, start, 0, seed)[1]

        found = list(threads().map(search, range(tries), rng.integers(2**31, size=tries).tolist()))
    for design in np.unique(found, axis=0):
        scale = 1.0 if white.criterion.logarithmic else value
        if abs(white.value(design, CLEARLY) - value) <= TIED * scale and aliasing(design) < least:
            counts = design
            least = aliasing(design)
    return counts
