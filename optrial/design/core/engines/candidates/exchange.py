"""Fedorov's point exchange from several starts at once. `kernel_exchange.py` has the algorithm."""

import numpy as np
import scipy.linalg

from optrial.design.core.engines.candidates.compiled import compile_kernels
from optrial.design.core.engines.candidates.kernel_data import FlatProblem, flatten, workspace
from optrial.design.core.engines.candidates.kernel_exchange import iterated_exchange
from optrial.design.core.problem import DesignProblem
from optrial.numerics.jit import threads
from optrial.numerics.linalg import Ints, triangle
from optrial.runtime.monitor import Monitor

_STARTS = 4
"""Searches in a round. It is fixed, so that the result does not depend on the number of cores."""
_DESCENT_SPEED = 1e10
"""The `descent_cost` that the benchmarks' machine gets through in a second."""


def descent_cost(flat: FlatProblem) -> float:
    """Estimate the multiplications that the exchange takes to reach one local optimum."""
    candidates, size = flat.regressors.shape
    cost = 12.0 * (candidates + 50) * size
    if len(flat.caps) > 1 or len(flat.forms):
        cost += 12.0 * (candidates * (3 + len(flat.forms)) + len(flat.rows)) * size**2
    return float(cost * max(flat.runs, 1))


def search_once(
    flat: FlatProblem, start: Ints | None, perturbations: int, seed: int
) -> tuple[float, Ints]:
    """Run one iterated local search, and return its best whitened value and those counts.

    The value is infinite if it met no feasible design.
    """
    designs = np.zeros((3, flat.runs), dtype=np.int64)
    if start is not None:
        designs[0] = np.repeat(np.arange(len(start)), start)
    scaled_rows = np.empty_like(flat.rows)
    value = iterated_exchange(
        flat, workspace(flat), designs, scaled_rows, perturbations, start is not None, seed
    )
    return value, np.bincount(designs[0], minlength=len(flat.upper))


def exchange(
    problem: DesignProblem,
    rng: np.random.Generator,
    monitor: Monitor,
    start: Ints | None = None,
    patience: int = 2,
) -> Ints | None:
    """Search in rounds until `patience` in a row bring no improvement, or time runs out.

    Returns the best design's counts, or None if no feasible design was found.
    """
    compile_kernels(monitor, tree=False)
    white = problem.whitened
    best = start
    lowest = white.value(start) - white.shift
    idle = 0
    with monitor.alarm() as halt:
        flat = flatten(white, halt)
        perturbations = int(min(3e8 / descent_cost(flat), 2 * flat.runs, 40))
        while idle < patience:
            starts = [best] + [None] * (_STARTS - 1)
            seeds = rng.integers(2**31, size=_STARTS).tolist()
            idle += 1
            searches = threads().map(
                search_once, [flat] * _STARTS, starts, [perturbations] * _STARTS, seeds
            )
            for value, counts in searches:
                if value < lowest - 1e-9 * abs(value):
                    best = counts
                    lowest = value
                    idle = 0
            monitor.report(lowest + white.shift)
            if monitor.expired:
                break
    if lowest == np.inf and monitor.expired:  # cut short while every design was still singular
        best = _spanning_design(white, rng)
        lowest = white.value(best)
    return best if np.isfinite(lowest) else None


def exchange_further(
    white: DesignProblem, flat: FlatProblem, best: Ints, rng: np.random.Generator, seconds: float
) -> Ints:
    """Go on with long searches until so many `seconds` of work bring no improvement.

    Each improvement starts that count afresh, up to three times its length in all.
    """
    perturbations = int(np.clip(6e7 / descent_cost(flat), 1, 200))
    round_seconds = _STARTS * (perturbations + 2) * descent_cost(flat) / _DESCENT_SPEED
    patience = int(np.clip(seconds / round_seconds, 1, 100 * seconds))
    lowest = white.value(best) - white.shift
    idle = 0
    for _ in range(3 * patience):
        starts = [best] + [None] * (_STARTS - 1)
        seeds = rng.integers(2**31, size=_STARTS).tolist()
        idle += 1
        for value, counts in threads().map(
            search_once, [flat] * _STARTS, starts, [perturbations] * _STARTS, seeds
        ):
            if value < lowest - 1e-9 * abs(value):
                best = counts
                lowest = value
                idle = 0
        if idle >= patience or flat.halt[0]:
            break
    return best


def _spanning_design(white: DesignProblem, rng: np.random.Generator) -> Ints:
    """Build a nonsingular design quickly: runs chosen by pivoted QR, and the rest spread evenly."""
    counts = np.zeros(white.candidates, dtype=np.int64)
    usable = np.flatnonzero(white.upper)
    lacking = scipy.linalg.null_space(triangle(white.fixed)) if len(white.fixed) else None
    points = white.regressors[usable] if lacking is None else white.regressors[usable] @ lacking
    if points.size:
        pivots = scipy.linalg.qr(points.T, mode="r", pivoting=True)[1]
        counts[usable[pivots[: min(points.shape[1], white.runs)]]] = 1
    while (left := white.runs - counts.sum()) and len(room := np.flatnonzero(counts < white.upper)):
        counts[rng.permutation(room)[:left]] += 1
    return counts
