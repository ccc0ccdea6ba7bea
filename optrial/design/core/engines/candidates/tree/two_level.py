"""Proving optimality for the main effects of two-level factors, by listing information matrices."""

import itertools
from dataclasses import dataclass

import numpy as np

from optrial.design.core.engines.candidates.hadamard import counts_at_corners
from optrial.design.core.engines.candidates.tree.grams import better_grams, corners, gram_values
from optrial.design.core.engines.candidates.tree.kernel_search import cutoff_below
from optrial.design.core.problem import DesignProblem
from optrial.design.core.result import Search
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor


@dataclass(frozen=True)
class TwoLevel:
    """A main-effects problem whose candidates are a full two-level factorial.

    Its value is `scale` times the criterion D, A or G of the factors coded to ±1, plus `shift`.
    """

    criterion: str
    scale: float
    shift: float
    corner: Ints
    """Each candidate's row in `corners`."""

    @classmethod
    def of(cls, problem: DesignProblem) -> "TwoLevel | None":
        """Recognise such a problem. None unless swapping or reversing factors leaves it
        unchanged."""
        rows = problem.regressors
        size = problem.parameters
        criterion = problem.criterion
        extras = len(problem.fixed) or problem.on_counts or problem.on_covariance or problem.limits
        low = rows.min(axis=0)
        high = rows.max(axis=0)
        if extras or len(rows) < 2 ** (size - 1) or not low[0] == high[0] != 0 or size < 3:
            return None
        if not ((rows == low) | (rows == high)).all() or (low == high)[1:].any():
            return None
        places = 2 ** np.arange(size - 1)
        half = (high - low)[1:] / 2
        corner = (rows == high)[:, 1:] @ places
        if len(np.unique(corner)) < 2 ** (size - 1):
            return None
        if criterion.logarithmic:
            return cls("D", 1.0, float(-2 * np.log([abs(low[0]), *half]).sum()), corner)
        if np.array_equal(criterion.rows, rows) and criterion.size == len(rows):
            return cls("G", 1.0, 0.0, corner)
        ones = criterion.rows[:, :1] / low[0]
        coded = np.hstack([ones, (criterion.rows[:, 1:] - ones * (low[1:] + half)) / half])
        scale = float((coded**2).sum() / size)
        even = np.abs(coded.T @ coded / scale - np.eye(size)).max() < 1e-10
        return cls("A", scale, 0.0, corner) if even and criterion.size == 1 else None


def _runs_with(gram: Ints, most: int, monitor: Monitor) -> tuple[Ints | None, bool]:
    """Find counts at the corners that have this information matrix, by constraint programming.

    Returns them or None, and whether that answer is certain.

    No run has a leverage above 1. If there are no more runs than parameters, each has just that.
    """
    runs = int(gram[0, 0])
    points = corners(len(gram))
    leverages: Floats = ((points @ np.linalg.inv(gram)) * points).sum(axis=1)
    usable = np.flatnonzero((leverages < 1 + 1e-9) & (leverages > (runs == len(gram)) - 1e-9))
    if len(usable) < len(gram):
        return None, True
    with monitor.paused():
        from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    solver = cp_model.CpSolver()
    counts = [model.new_int_var(0, min(most, int(1 / h + 1e-6)), "") for h in leverages[usable]]
    for i, j in [(0, 0), *itertools.combinations(range(len(gram)), 2)]:
        agreeing = itertools.compress(counts, points[usable, i] == points[usable, j])
        model.add(cp_model.LinearExpr.sum(list(agreeing)) == (runs + int(gram[i, j])) // 2)
    solver.parameters.num_workers = 1
    solver.parameters.catch_sigint_signal = False
    solver.parameters.max_time_in_seconds = min(monitor.remaining, 3.0)
    if (status := solver.solve(model)) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return None, status == cp_model.INFEASIBLE
    found = np.zeros(len(points), dtype=np.int64)
    found[usable] = [solver.value(count) for count in counts]
    return found, True


def search_grams(problem: DesignProblem, form: TwoLevel, start: Ints, monitor: Monitor) -> Search:
    """Find the optimum, as the best information matrix that beats `start` and that some
    design has."""
    logarithmic = form.criterion == "D"
    cutoff = cutoff_below(problem.value(start), logarithmic)
    coded_cutoff = (cutoff - form.shift) / form.scale
    grams = better_grams(form.criterion, problem.parameters, problem.runs, coded_cutoff, monitor)
    if grams is None:
        return Search(start, -np.inf, False)
    values = gram_values(form.criterion, grams)
    room = np.bincount(form.corner, problem.upper)
    for k in np.argsort(values, kind="stable"):
        bound = cutoff_below(float(values[k] * form.scale + form.shift), logarithmic)
        found, certain = (
            (None, False) if monitor.expired else _runs_with(grams[k], int(room.max()), monitor)
        )
        if not certain or (found is not None and (found > room).any()):
            return Search(start, bound, False)
        if found is not None:
            run_corners = np.repeat(np.arange(len(found)), found)
            return Search(counts_at_corners(run_corners, form.corner, problem.upper), bound, True)
    return Search(start, cutoff, True)
