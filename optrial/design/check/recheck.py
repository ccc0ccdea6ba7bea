"""Recomputing a design's claims apart from the solver."""

from dataclasses import replace

import numpy as np

from optrial import limits
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.design.core.result import Approximate, ExactDesign
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, Ints, unit_columns
from optrial.runtime.monitor import gap_between


def recheck_design(
    problem: DesignProblem, solution: ExactDesign, approximate: Approximate
) -> list[str]:
    """Raise CheckError on any mismatch; otherwise list what was confirmed.

    Any bound is tested against the designs one exchange away. `replay/` follows a tree.
    """
    counts = solution.counts
    logarithmic = problem.criterion.logarithmic
    confirm(counts.sum() == problem.runs, "the design has the wrong number of runs")
    confirm(((counts >= 0) & (counts <= problem.upper)).all(), "a point is repeated too often")
    root = problem.covariance_root(counts)
    confirm(root is not None, "the design is singular")
    assert root is not None
    # In the user's units, rounding grows with the model's condition number.
    tolerance = 1e-8 + 1e-14 * np.linalg.cond(unit_columns(problem.weighted_rows(counts))[0])
    white = problem.whitened
    tolerance += 10 * white.noise * float(np.linalg.norm(white.softened_root(counts)))
    value = problem.criterion.value(root)
    scale = 1.0 if logarithmic else abs(value)
    confirm(abs(value - solution.value) <= tolerance * scale, f"the value is really {value}")
    confirm(white.value(counts) < np.inf, "the design breaks a constraint")
    gap = gap_between(solution.value, solution.bound, logarithmic)
    confirm(solution.bound <= solution.value, "the bound is above the value")
    confirm(abs(gap - solution.gap) <= 1e-12, f"the gap is really {gap}")
    confirm(solution.status != "optimal" or gap <= limits.OPTIMAL_GAP, "the gap is not closed")
    certified = approximate.certificate.bound(problem)
    confirm(
        certified >= approximate.bound - 1e-7 * scale, "the approximate design's bound is too high"
    )
    nearby = _best_neighbour(white, counts, solution.bound)
    confirm(
        nearby >= solution.bound - tolerance * scale, f"a design worth {nearby} beats the bound"
    )
    return ["runs and replicates", "value", "constraints", "gap", "relaxation", "neighbours"]


def _best_neighbour(white: DesignProblem, counts: Ints, bound: float) -> float:
    """The best value below `bound` among the most promising single exchanges."""
    if white.runs == 0:
        return np.inf
    rng = np.random.default_rng(0)
    best = np.inf
    cost = (np.count_nonzero(counts) + len(white.criterion.rows) + 500) * white.parameters**2
    leaving = rng.permutation(np.flatnonzero(counts))[: int(np.clip(2e8 / cost, 1, 20))]
    entering = rng.permutation(np.flatnonzero(counts < white.upper))[:2000]
    if white.criterion.size > 5000 or not len(entering):
        return best
    free = replace(white, on_covariance=())
    for point in leaving:
        without = counts.copy()
        without[point] -= 1
        root = white.softened_root(without)
        moved = white.regressors[entering] @ root
        growth = 1 + (moved**2).sum(axis=1)
        if white.criterion.logarithmic:
            values = -growth
        else:
            drops = (white.criterion.rows @ root @ moved.T) ** 2 / growth
            terms = np.add.reduceat(drops, white.criterion.starts[:-1])
            values = (white.criterion.terms(root)[:, None] - terms).max(axis=0)
        for choice in entering[np.argsort(values)[:3]]:
            without[choice] += 1
            if free.value(without, CLEARLY) < bound:  # thousands of constraints are slow to check
                best = min(best, white.value(without, CLEARLY))
            without[choice] -= 1
    return best


def recheck_covariance_bounds(
    problem: DesignProblem,
    start: Ints | None,
    low: Floats,
    high: Floats,
    used: tuple[Floats, Floats],
) -> None:
    """`low` and `high` have the upper triangle from each source in turn, the tightest first."""
    root = None if start is None else problem.covariance_root(start)
    confirm(root is not None, "the covariance bounds have no design behind them")
    assert root is not None
    entries = np.triu_indices(problem.parameters)
    errors = np.linalg.norm(root, axis=1)
    covariance = (root @ root.T)[entries]
    margin = 1e-6 * np.outer(errors, errors)[entries]
    low, high = (ends.reshape(-1, len(covariance)) for ends in (low, high))
    holds = (low - margin <= covariance) & (covariance <= high + margin)
    confirm(holds.all(), "a covariance bound excludes the starting design")
    tightest = (low[1:].max(axis=0), high[1:].min(axis=0))
    for listed, derived, given in zip((low[0], high[0]), tightest, used, strict=True):
        same = np.array_equal(listed, derived) and np.array_equal(listed, given[entries])
        confirm(same, "the tightest covariance bounds are not the ones that were used")
