"""The search for arms in ratios: the two-arm tabu search, on each pair of arms in turn."""

import itertools

import numpy as np

from optrial import limits
from optrial.assign.core.grouped import FREE, GroupedUnits
from optrial.assign.core.many_arms.enumeration import enumerate_arms
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import Allocation, TangentBound, concluded
from optrial.assign.core.two_arms.enumeration import enumerate_all
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.tabu import TabuSearch, compile_search
from optrial.errors import InfeasibleError, NoSolutionError
from optrial.numerics.jit import threads
from optrial.numerics.linalg import Arms, Ints, log_det_gram, one_blas_thread
from optrial.runtime.monitor import Monitor

_LANES = 2


def solve_many_arms(
    problem: AssignmentProblem, tangent: TangentBound, rng: np.random.Generator, monitor: Monitor
) -> Allocation:
    """Search for the best assignment, and prove it optimal if the problem is small."""
    monitor.logarithmic = True
    compile_search(monitor)
    bounds = dict(tangent.bounds)
    with one_blas_thread():
        best = _search(problem, bounds["tangent"], rng, monitor)
        if problem.value(best) < bounds["tangent"] - limits.OPTIMAL_GAP:
            best, complete = enumerate_arms(problem, best, monitor)
            if complete:
                bounds["enumeration"] = problem.value(best)
            elif problem.arms == 2:
                best = _enumerate_two_arms(problem, best, bounds, monitor)
    if problem.value(best) == -np.inf:
        goal = "assignment in which every arm can estimate the model"
        if "enumeration" in bounds:
            raise InfeasibleError(
                f"The assignment is infeasible: there is no {goal}. Simplify `model`."
            )
        raise NoSolutionError(f"No {goal} was found, though one may exist. Merge rare categories.")
    return concluded(problem, best, bounds, "tabu", monitor)


def _enumerate_two_arms(
    problem: AssignmentProblem, best: Arms, bounds: dict[str, float], monitor: Monitor
) -> Arms:
    """Add to `bounds` the optimum that the two-arm enumeration proves, if the problem is in reach.

    A seed must give the same allocation in every release, so `best` is replaced only if singular.
    """
    two_arms = TwoArmProblem.of(problem)
    optimum, complete = enumerate_all(two_arms, best == 1, bounds["tangent"], monitor)
    if optimum is not None and problem.value(best) == -np.inf:
        best = optimum.astype(np.int8)
    if complete:
        bounds["enumeration"] = problem.value(optimum)
    return best


def _search(
    problem: AssignmentProblem, bound: float, rng: np.random.Generator, monitor: Monitor
) -> Arms:
    """Improve fresh starts and perturbed copies of the best so far, until the gains stop."""
    patience = int(np.clip(3e4 / problem.groups / problem.arms, 1, min(problem.groups, 40)))
    best = problem.random(rng)
    record = _merit(problem, best)
    idle = 0
    with monitor.alarm() as halt:
        while idle < patience and (
            record[0] < problem.arms or record[1] < bound - limits.OPTIMAL_GAP / 2
        ):
            fresh = problem.groups <= 2000 and idle % 2 == 0
            starts = [
                _perturbed(problem, best, rng),
                problem.random(rng) if fresh else _perturbed(problem, best, rng),
            ]
            seeds = rng.integers(2**31, size=_LANES).tolist()
            before = record
            for arms in threads().map(
                _improve_pairs, [problem] * _LANES, starts, seeds, [halt] * _LANES
            ):
                if (merit := _merit(problem, arms)) > record:
                    best = arms
                    record = merit
            gain = record[1] - before[1] > max(1e-2 * min(bound - record[1], 1.0), 1e-5)
            idle = 0 if gain or record[0] > before[0] else idle + 1
            monitor.report(problem.value(best), bound)
            if monitor.expired:
                break
    return best


def _merit(problem: AssignmentProblem, arms: Arms) -> tuple[int, float]:
    """How many arms can estimate the model, and the sum of their log-determinants."""
    finite = [value for value in problem.arm_values(arms) if value > -np.inf]
    return len(finite), sum(finite)


def _perturbed(problem: AssignmentProblem, arms: Arms, rng: np.random.Generator) -> Arms:
    """A copy in which a few groups have exchanged arms within their strata."""
    picked = rng.permutation(problem.free)[: 2 * problem.arms + min(len(problem.free) // 20, 20)]
    strata = problem.stratum[picked]
    perturbed = arms.copy()
    perturbed[picked[np.argsort(strata, kind="stable")]] = arms[
        picked[np.lexsort((rng.random(len(picked)), strata))]
    ]
    return perturbed


def _improve_pairs(problem: AssignmentProblem, start: Arms, seed: int, halt: Ints) -> Arms:
    """Split the groups of each pair of arms afresh, until no pair improves."""
    arms = start.copy()
    rng = np.random.default_rng(seed)
    pairs = list(itertools.combinations(range(problem.arms), 2))
    for _ in range(20):
        improved = False
        for first, second in rng.permutation(pairs):
            if halt[0] or (part := _pair_problem(problem, arms, first, second)) is None:
                continue
            inside = (arms == first) | (arms == second)
            searcher = TabuSearch(part, halt)
            searcher.pairs = min(searcher.pairs, 10_000)
            treated = arms[inside] == second
            steps = 100 + min(part.groups, 2000)
            value, found = searcher.run(
                part, treated, steps, 30, int(rng.integers(2**31)), int(rng.choice([1, 3, 6]))
            )
            if value > part.value(treated) + 1e-7:
                improved |= value > part.value(treated) + 1e-5 * problem.parameters
                arms[inside] = np.where(found, second, first)
        if not improved:
            break
    return arms


def _pair_problem(
    problem: AssignmentProblem, arms: Arms, first: int, second: int
) -> TwoArmProblem | None:
    """The problem of splitting these two arms' groups afresh, with `second` as the treated arm."""
    inside = (arms == first) | (arms == second)
    rows = inside[problem.group]
    fixed = problem.fixed[inside]
    if not (fixed == FREE).any() or log_det_gram(problem.matrix[rows]) == -np.inf:
        return None
    both = problem.counts(arms)[:, [first, second]].sum(axis=1)
    return TwoArmProblem.with_treated_limits(
        GroupedUnits(
            matrix=problem.matrix[rows],
            group=(np.cumsum(inside) - 1)[problem.group[rows]],
            stratum=problem.stratum[inside],
        ),
        fixed=np.where(fixed == FREE, FREE, fixed == second),
        low=np.maximum(problem.min_counts[:, second], both - problem.max_counts[:, first]),
        high=np.minimum(problem.max_counts[:, second], both - problem.min_counts[:, first]),
    )
