"""The design problem as a mixed-integer program, linear (MILP) or second-order cone (MISOCP).

The linear one is that of Harman and Rosa, Mixed-integer linear programming for computing optimal
experimental designs (arXiv:2305.17562). It writes each product of a binary variable and a
covariance by the inequalities of McCormick (1976, Mathematical Programming 10). The conic one is
that of Sagnol and Harman (2015, Computing exact D-optimal designs by mixed integer second-order
cone programming, Annals of Statistics 43), for the criteria A and I.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from optrial.design.core.certificate.tangent import dual_bound_at
from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints
from optrial.numerics.mip.program import Program
from optrial.runtime.monitor import Monitor


@dataclass(frozen=True)
class Formulation:
    """A mixed-integer program, in which variable `picks[k]` counts runs at candidate `owners[k]`.

    `hint` holds the variables' values at a starting design.
    """

    program: Program
    picks: Ints
    owners: Ints
    hint: Floats | None = None


def _runs(problem: DesignProblem, ordered: bool) -> Formulation:
    """Start a program with one binary variable for each possible run, and their constraints."""
    program = Program()
    copies = np.minimum(problem.upper, problem.runs)
    picks = program.variables(int(copies.sum()), 0, 1, integer=True)
    owners = np.repeat(np.arange(problem.candidates), copies)
    program.require(picks, 1.0, problem.runs, problem.runs)
    for rule in problem.on_counts:
        scale = np.abs(rule.coefficients).max() or 1.0
        program.require(picks, rule.coefficients[owners] / scale, high=rule.ceiling / scale)
    if ordered:
        later = np.flatnonzero(owners[1:] == owners[:-1]) + 1
        program.relate((1, picks[later]), (-1, picks[later - 1]), high=0)
    return Formulation(program, picks, owners)


def chosen_picks(owners: Ints, counts: Ints) -> Floats:
    """Give the binary variables' values for a design, which takes each candidate's first copies."""
    return (np.arange(len(owners)) - np.searchsorted(owners, owners) < counts[owners]).astype(float)


def mccormick(
    problem: DesignProblem, low: Floats, high: Floats, start: Ints, printed: bool, monitor: Monitor
) -> Formulation:
    """Build the MILP: MΣ = I with z_ijk = d_i Σ_jk, given bounds on Σ in this problem's
    coordinates.

    With `printed` it is exactly the paper's. Otherwise it uses the symmetric half of z, orders the
    replicates, and adds cuts.
    """
    base = _runs(problem, ordered=not printed)
    program = base.program
    picks = base.picks
    size = problem.parameters
    root = problem.covariance_root(start)
    assert root is not None
    alpha = problem.criterion.value(root)
    rows, columns = np.triu_indices(size)
    place = np.zeros((size, size), dtype=np.int64)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    margin = 1e-7 * (np.abs(low) + np.abs(high))
    low = low - margin
    high = high + margin
    covariance = program.variables(len(rows), low[rows, columns], high[rows, columns])[place]
    if printed:
        rows, columns = np.indices((size, size)).reshape(2, -1)
        place = np.arange(size * size).reshape(size, size)
    least = low[rows, columns]
    most = high[rows, columns]
    entry = covariance[rows, columns]
    products = program.variables((len(picks), len(rows)), np.minimum(least, 0), np.maximum(most, 0))
    pick = picks[:, None]
    program.relate((1, products), (-least, pick), low=0)
    program.relate((1, products), (-most, pick), high=0)
    program.relate((1, products), (-most, pick), (-1, entry), low=-most)
    program.relate((1, products), (-least, pick), (-1, entry), high=-least)
    points = problem.regressors[base.owners]
    prior = problem.fixed.T @ problem.fixed
    # Row (a, b) pairs weights[a] with variables[b]. Broadcasting stores each only once.
    weights = np.array([np.append(points[:, [a]] * points, prior[a]) for a in range(size)])
    variables = np.array(
        [np.append(products[:, place[:, b]], covariance[:, b]) for b in range(size)]
    )
    for a, identity in enumerate(np.eye(size)):
        program.require(variables, weights[a], identity, identity)
    scale = 1.0 if printed else alpha
    level = program.variables(1, 0, np.inf if printed else 1 + 1e-7)
    program.cost[level] = 1.0
    program.unit = scale
    grams = problem.criterion.grams / scale
    program.require(np.append(covariance, level), np.c_[grams, -np.ones(len(grams))], high=0)
    for limit in problem.limits:
        program.require(covariance.ravel(), limit.criterion.grams / limit.most, high=1)
    for rule in problem.on_covariance:
        norm = np.abs(rule.coefficients).max() or 1.0
        program.require(covariance.ravel(), rule.coefficients.ravel() / norm, high=rule.most / norm)
    if not printed:
        program.relate((-problem.runs, entry), *((1, row) for row in products), low=0, high=0)
        _add_cuts(problem, base, level, start, alpha, monitor.share(0.5))
    hint = np.zeros(len(program.low))
    hint[picks] = chosen_picks(base.owners, start)
    hint[covariance] = root @ root.T
    hint[products] = hint[pick] * hint[entry]
    hint[level] = alpha / scale
    return Formulation(program, picks, base.owners, hint)


def _neighbours(problem: DesignProblem, start: Ints) -> Iterator[Ints]:
    yield start
    swaps = [(i, j) for i in np.flatnonzero(start) for j in np.flatnonzero(start < problem.upper)]
    for leaving, entering in swaps[:: 1 + len(swaps) // 400]:
        counts = start.copy()
        counts[leaving] -= 1
        counts[entering] += 1
        yield counts


def _add_cuts(
    problem: DesignProblem,
    base: Formulation,
    level: Ints,
    start: Ints,
    alpha: float,
    monitor: Monitor,
) -> None:
    """Add the cuts φ ≥ 2tv − t² Σ d_i g_i with t = target / v, at the start and its neighbours."""
    targets = [(problem.criterion, alpha, 1.0)]
    targets += [(limit.criterion, limit.most, 0.0) for limit in problem.limits]
    for counts in _neighbours(problem, start):
        if monitor.expired:
            break
        root = problem.covariance_root(counts)
        for criterion, target, on_level in targets if root is not None else []:
            assert root is not None
            for block in np.argsort(-criterion.terms(root))[:3]:
                plane = dual_bound_at(problem, root, criterion.block(block))
                if not 0.5 * target < plane.level < 100 * target:
                    continue
                weight = target / plane.level**2
                least = 1 + on_level - weight * plane.offset
                slopes = np.append(weight * plane.scores[base.owners], on_level)
                base.program.require(np.append(base.picks, level), slopes, low=least)


def conic(white: DesignProblem, start: Ints | None) -> Formulation:
    """Build Sagnol and Harman's MISOCP: minimise Σ ‖h_i‖² / d_i subject to Σ f_i h_i' = B'."""
    criterion = white.criterion
    base = _runs(white, ordered=True)
    program = base.program
    count = white.candidates
    scale = white.value(start) if start is not None else float(np.sum(criterion.rows**2))
    points = white.all_rows
    weights = np.append(program.variables(count, 0, white.upper), program.variables(1, 1, 1))
    for candidate in range(count):
        copies = base.picks[base.owners == candidate]
        program.require(
            np.append(copies, weights[candidate]), np.append(np.ones(len(copies)), -1), 0, 0
        )
    # The objective is scaled up, because the solver's tolerance on each cone is absolute.
    stretch = 100.0 * white.runs
    aims = criterion.rows * np.sqrt(stretch / scale)
    shape = (len(aims), len(points))
    cap = stretch * (1 + 1e-6) if start is not None else np.inf
    reach = np.sqrt(cap * max(white.runs, 1))
    parts = program.variables(shape, -reach, reach)
    costs = program.variables(shape, 0, cap)
    program.cost[costs] = 1.0
    program.unit = scale / stretch
    program.require(parts[:, None, :], points.T[None], aims, aims)
    program.require_cones(parts, costs, weights[np.minimum(np.arange(len(points)), count)])
    hint = None
    if start is not None:
        hint = np.full(len(program.low), np.nan)
        hint[base.picks] = chosen_picks(base.owners, start)
    return Formulation(program, base.picks, base.owners, hint)


def linear_constraints(problem: DesignProblem) -> Formulation:
    """Build a program of the constraints on counts alone, with an integer for each candidate."""
    program = Program()
    counts = program.variables(problem.candidates, 0, problem.upper, integer=True)
    program.require(counts, 1.0, problem.runs, problem.runs)
    for rule in problem.on_counts:
        scale = np.abs(rule.coefficients).max() or 1.0
        program.require(counts, rule.coefficients / scale, high=rule.ceiling / scale)
    return Formulation(program, counts, np.arange(problem.candidates))
