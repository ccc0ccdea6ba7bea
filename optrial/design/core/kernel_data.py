"""The flat arrays that the compiled kernels work on."""

from typing import NamedTuple

import numpy as np

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints, row_squares, triangle

# A node of the search is an array with these rows. Candidates are divided into cells, and
# COUNT holds the exact number of runs in each cell.
WEIGHT, LOW, HIGH, CELL, COUNT, STATE = range(6)
# The STATE row holds these scalars, then one multiplier a term, then one a linear constraint.
BOUND, CELLS, SYMMETRIES, GROWS, SHRINKS, PACE, MULTIPLIERS = range(7)


class Model(NamedTuple):
    """A whitened problem. A term is one block of the criterion or of a limit."""

    regressors: Floats  # n × m
    prior: Floats  # at most m rows with the information of the fixed runs
    upper: Ints
    runs: int
    rows: Floats  # the terms' rows; a term without rows is log det Σ
    starts: Ints
    goals: int  # the first terms are the criterion's
    caps: Floats  # the most that each later term may be
    sides: Floats  # sides @ counts ≤ ceilings
    ceilings: Floats
    forms: Floats  # ⟨forms[k], Σ⟩ ≤ form_caps[k]
    form_caps: Floats
    tolerance: float  # of the forms; the other constraints have theirs in `caps` and `ceilings`
    singular_trace: float
    heaviest: float  # the most that tr M can be
    halt: Ints  # one number, which another thread sets to end the work


class Work(NamedTuple):
    """Scratch space for one thread. Columns are the points that a node still involves."""

    sizes: Ints  # free columns, all columns, cells, rows of `factor`
    candidate: Ints  # the candidate in each column
    first: Ints  # the first column of each cell
    left: Floats  # the runs still to place in each cell
    points: Floats  # m × columns
    scaled: Floats  # T f: products of its columns are f'Σf
    probed: Floats  # C Σ f: products of its columns are f'ΣGΣf, for G = C'C
    vectors: Floats  # one row for each of the names below
    matrix: Floats
    base: Floats
    inverse: Floats  # T, lower triangular, with Σ = T'T
    factor: Floats  # C
    small: Floats
    terms: Floats  # each term's value, and its last excess
    activity: Floats  # each linear constraint's left side less its ceiling, and its price


SHARE, ROOM, BASE, LEVERAGE, SLOPE, SCORE, FILL, CROSS, CROSS_SLOPE, SPARE = range(10)
FREE, USED, CELL_TOTAL, RANK = range(4)


def flatten(problem: DesignProblem, halt: Ints | None = None) -> Model:
    """The kernels' view of a whitened problem. `halt` comes from `Monitor.alarm`."""
    size, runs = problem.parameters, problem.runs
    criteria = [problem.criterion, *(limit.criterion for limit in problem.limits)]
    caps = [np.zeros(problem.criterion.size)]
    caps += [
        np.full(limit.criterion.size, limit.most + problem.tolerance * limit.scale)
        for limit in problem.limits
    ]
    sides, ceilings = np.zeros((0, problem.candidates)), []
    for rule in problem.on_counts:
        # The total is fixed, so each constraint can be moved to coefficients within [0, 1].
        lowest, spread = rule.coefficients.min(), np.ptp(rule.coefficients) or 1.0
        sides = np.vstack([sides, (rule.coefficients - lowest) / spread])
        ceilings.append((rule.ceiling - lowest * runs) / spread)
    forms = np.array([rule.coefficients for rule in problem.on_covariance]).reshape(-1, size, size)
    form_caps = np.array([rule.most for rule in problem.on_covariance], dtype=float)
    form_scales = abs(form_caps) + np.linalg.norm(forms, axis=(1, 2)) / (runs + len(problem.fixed))
    form_scales[form_scales == 0] = 1.0
    prior = triangle(problem.fixed) if len(problem.fixed) > size else problem.fixed
    lengths = np.concatenate([np.diff(criterion.starts) for criterion in criteria])
    longest = row_squares(problem.regressors).max(initial=0.0, where=problem.upper > 0)

    def owned(array: Floats) -> Floats:
        # Any other layout, or a read-only array, would make numba compile a second version.
        return np.require(array, np.float64, ["C", "W", "A"])

    return Model(
        regressors=owned(problem.regressors),
        prior=owned(prior),
        upper=np.minimum(problem.upper, runs).astype(np.int64),
        runs=int(runs),
        rows=owned(np.vstack([criterion.rows for criterion in criteria])),
        starts=np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64),
        goals=int(problem.criterion.size),
        caps=np.concatenate(caps),
        sides=owned(sides),
        ceilings=np.array(ceilings, dtype=float),
        forms=owned(forms / form_scales[:, None, None]),
        form_caps=form_caps / form_scales,
        tolerance=problem.tolerance,
        singular_trace=problem.singular_trace,
        heaviest=float(runs * longest + np.vdot(prior, prior)),
        halt=np.zeros(1, dtype=np.int64) if halt is None else halt,
    )


def workspace(model: Model) -> Work:
    candidates, size = model.regressors.shape
    columns = (candidates + size + 15) // 8 * 8
    return Work(
        sizes=np.zeros(4, dtype=np.int64),
        candidate=np.zeros(columns, dtype=np.int64),
        first=np.zeros(columns + 2, dtype=np.int64),
        left=np.zeros(columns),
        points=np.zeros((size, columns)),
        scaled=np.zeros((size, columns)),
        probed=np.zeros((size, columns)),
        vectors=np.zeros((10, columns)),
        matrix=np.zeros((size, size)),
        base=np.zeros((size, size)),
        inverse=np.zeros((size, size)),
        factor=np.zeros((size, size)),
        small=np.zeros((2, size)),
        terms=np.zeros((2, len(model.caps))),
        activity=np.zeros((2, len(model.ceilings))),
    )


def root_node(model: Model, weights: Floats) -> Floats:
    """The node that holds every design, with its relaxation started at `weights`."""
    candidates, terms = len(model.upper), len(model.caps)
    node = np.zeros((6, max(candidates, MULTIPLIERS + terms + len(model.ceilings))))
    node[WEIGHT, :candidates] = weights
    node[HIGH, :candidates] = model.upper
    node[COUNT, 0] = model.runs
    node[STATE, :MULTIPLIERS] = [-np.inf, 1, np.inf, -1, -1, 2.0]
    node[STATE, MULTIPLIERS : MULTIPLIERS + terms] = 1 / terms
    return node
