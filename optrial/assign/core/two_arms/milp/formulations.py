"""The two-arm problem as mixed-integer programs: exact pricing, row generation and the conic model.

These follow Wang, Xie and Ryzhov (2026), "D-optimal partitioning". The cones are those of Sagnol
and Harman (2015), "Computing exact D-optimal designs by mixed integer second-order cone
programming", Annals of Statistics.
"""

import numpy as np

from optrial.assign.core.grouped import FREE
from optrial.assign.core.two_arms.bounds.two_log_det import even_shares
from optrial.assign.core.two_arms.certificates import arms, tangent
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.quadratic import coupling, signs_of
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.numerics.mip.program import Cut, MipResult, Program
from optrial.numerics.mip.solve import solve_program
from optrial.runtime.monitor import Monitor

MOST_PRODUCTS = 250
"""Above this many free groups, the hull cut enters through its tangents, not McCormick's rows."""
_FLOOR = np.log(1e-10)


def _assignments(problem: TwoArmProblem) -> tuple[Program, Ints]:
    program = Program()
    free = problem.fixed == FREE
    low = np.where(free, 0, problem.fixed)
    high = np.where(free, 1, problem.fixed)
    picks = program.variables(problem.groups, low, high, integer=True)
    program.require(picks, 1.0, problem.least, problem.most)
    for stratum, ends in enumerate(zip(problem.low, problem.high, strict=True)):
        program.require(picks[problem.stratum == stratum], 1.0, *ends)
    return program, picks


def _treated(problem: TwoArmProblem, verdict: MipResult) -> Bools | None:
    if verdict.solution is None:
        return None
    treated = verdict.solution[: problem.groups] > 0.5
    return treated if problem.allows(treated) else None


def _linearise(program: Program, picks: Ints, form: Floats) -> tuple[Ints, Floats, float]:
    """Variables, coefficients and a constant whose least value is Z'KZ, with Z = (2z − 1, 1)."""
    count = len(picks)
    base = np.append(-np.ones(count), 1.0)
    i, j = np.triu_indices(count, 1)
    both = program.variables(len(i), 0, 1)
    weights = 8 * form[i, j]
    up = weights > 0
    program.relate((1, both[up]), (-1, picks[i[up]]), (-1, picks[j[up]]), low=-1)
    for side in (i, j):
        program.relate((1, both[~up]), (-1, picks[side[~up]]), high=0)
    linear = 4 * (form @ base + np.diag(form))[:count]
    return np.append(picks, both), np.append(linear, weights), float(base @ form @ base)


def least_quadratic(
    problem: TwoArmProblem, form: Floats, solver: str, monitor: Monitor
) -> tuple[Bools | None, float]:
    """The assignment that minimises Z'KZ, and the solver's lower bound on that."""
    program, picks = _assignments(problem)
    variables, weights, constant = _linearise(program, picks[problem.free], form)
    program.cost[variables] = 1e3 * weights  # the solver's tolerances are absolute
    verdict = solve_program(program, solver, monitor)
    return _treated(problem, verdict), verdict.bound / 1e3 + constant


def row_generation(
    problem: TwoArmProblem, mixed: Floats | None, monitor: Monitor
) -> tuple[Bools | None, float]:
    """The best assignment and an upper bound, from tangent planes that are added as needed.

    `mixed` is the M of column generation. With it, the improved method's cut is added too.
    """
    if monitor.expired:
        return None, np.inf
    program, picks = _assignments(problem)
    size = problem.parameters
    level = program.variables(1, size * _FLOOR, 0.0)  # log det(I − D²)
    program.cost[level] = -1.0
    variables = np.append(picks, level)
    best = None

    def tangent_cut(shares: Floats, ridge: float) -> Cut:
        constant, slopes = tangent(problem, shares, ridge)
        return Cut(variables, np.append(-slopes, 1.0), constant - problem.ceiling)

    first = tangent_cut(even_shares(problem), 1e-6)
    program.require(first.variables, first.coefficients, high=first.most)
    if mixed is not None:
        form = coupling(problem, np.linalg.inv(mixed))
        top = np.linalg.slogdet(mixed)[1] - size + np.trace(np.linalg.inv(mixed))
        if len(problem.free) <= MOST_PRODUCTS:
            terms, weights, constant = _linearise(program, picks[problem.free], form)
            program.require(np.append(terms, level), np.append(weights, 1.0), high=top - constant)
        else:
            monitor.warn("With this many units the hull cut was added lazily, by its tangents.")

    def separate(solution: Floats) -> list[Cut]:
        nonlocal best
        treated = solution[picks] > 0.5
        value = problem.value(treated)
        claimed = solution[level[0]] + problem.ceiling
        if value > problem.value(best) and problem.allows(treated):
            best = treated
            monitor.report(value)
        if claimed <= value + 1e-7:
            return []
        nearly_singular = np.linalg.eigvalsh(arms(problem, treated.astype(float))).min() < 1e-5
        cuts = [tangent_cut(treated.astype(float), 1e-3 if nearly_singular else 0.0)]
        if nearly_singular:  # no usable tangent passes through this point, so exclude it
            cuts.append(Cut(picks, 2.0 * treated - 1, treated.sum() - 1.0))
        if mixed is not None and len(problem.free) > MOST_PRODUCTS:
            signs = signs_of(problem, treated)
            slopes = 4 * (form @ signs)[:-1]
            most = top - signs @ form @ signs + slopes @ treated[problem.free]
            cuts.append(Cut(np.append(picks[problem.free], level), np.append(slopes, 1.0), most))
        return cuts

    verdict = solve_program(program, "scip", monitor, separator=separate)
    # The program leaves out the assignments below its floor.
    return best, max(problem.ceiling + max(-verdict.bound, size * _FLOOR), problem.value(best))


def conic(problem: TwoArmProblem, solver: str, monitor: Monitor) -> tuple[Bools | None, float]:
    """The best assignment and an upper bound, from a second-order cone program that maximises the
    geometric mean of the arms' determinants."""
    if not monitor.affords(1e-6 * problem.matrix.size * problem.parameters):
        monitor.expire()  # the program could not even be loaded in time
        return None, np.inf
    program, picks = _assignments(problem)
    units, size = problem.basis.shape
    stretch = 100.0
    others = program.variables(problem.groups, 0, 1)
    program.relate((1, picks), (1, others), low=1, high=1)
    points = problem.basis * np.sqrt(2 * stretch)
    diagonals = []
    cap = 2 * stretch
    for weights in (picks, others):
        parts = program.variables((size, units), -np.sqrt(cap), np.sqrt(cap))
        costs = program.variables((size, units), 0, cap)
        diagonal = program.variables(size, 0, cap)
        for j in range(size):
            program.require(parts[j], points.T[:j], 0, 0)
            program.require(np.append(parts[j], diagonal[j]), np.append(points[:, j], -1), 0, 0)
            program.require(np.append(costs[j], diagonal[j]), np.append(np.ones(units), -1), high=0)
        program.require_cones(parts, costs, weights[problem.group])
        diagonals.append(diagonal)
    mean = program.variables(1, 0, stretch)
    program.cost[mean] = -1.0
    padding = 2 ** int(np.ceil(np.log2(2 * size))) - 2 * size
    layer = np.concatenate([*diagonals, np.repeat(mean, padding)])
    layer = layer[np.argsort(np.arange(len(layer)) % (len(layer) // 2), kind="stable")]
    while len(layer) > 1:
        above = program.variables(len(layer) // 2, 0, cap)
        program.require_cones(above, layer[::2], layer[1::2])
        layer = above
    program.relate((1, mean), (-1, layer), high=0)
    verdict = solve_program(program, solver, monitor, tolerance=1e-7)
    bound = 2 * size * np.log(max(-verdict.bound, 1e-300) / stretch) + problem.ceiling
    return _treated(problem, verdict), float(bound)
