"""The search for several arms: the two-arm tabu search on each pair of arms in turn."""

import itertools

import numpy as np

from optrial import limits
from optrial.assign.core.arms.certificate import Tangent
from optrial.assign.core.arms.exact import prove
from optrial.assign.core.arms.problem import ArmsProblem
from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import PartitionProblem
from optrial.assign.core.results import Partition
from optrial.assign.core.search.tabu import Searcher, compile_search
from optrial.errors import InfeasibleError, NoSolutionError
from optrial.numerics.jit import threads
from optrial.numerics.linalg import Arms, Ints, log_det_gram, one_blas_thread
from optrial.runtime.monitor import Monitor

_LANES = 2


def solve_arms(
    problem: ArmsProblem, tangent: Tangent, rng: np.random.Generator, monitor: Monitor
) -> Partition:
    monitor.logarithmic = True
    compile_search(monitor)
    bounds = dict(tangent.bounds)
    with one_blas_thread():
        best = _search(problem, bounds["tangent"], rng, monitor)
        if problem.value(best) < bounds["tangent"] - limits.OPTIMAL_GAP:
            best, complete = prove(problem, best, monitor)
            bounds |= {"enumeration": problem.value(best)} if complete else {}
    if (value := problem.value(best)) == -np.inf:
        goal = "assignment in which every arm can estimate the model"
        if "enumeration" in bounds:
            raise InfeasibleError(
                f"The assignment is infeasible: there is no {goal}. Simplify `model`."
            )
        raise NoSolutionError(f"No {goal} was found, though one may exist. Merge rare categories.")
    proven = min(bounds.values()) - value <= limits.OPTIMAL_GAP
    monitor.report(value, max(min(bounds.values()), value))
    stopped = "proven" if proven else monitor.cause if monitor.expired else "search ended"
    return Partition(best, value, bounds, "tabu", stopped)


def _search(problem: ArmsProblem, bound: float, rng: np.random.Generator, monitor: Monitor) -> Arms:
    """Rounds from the best so far, shaken, and from fresh starts, until they stall."""
    patience = int(np.clip(3e4 / problem.groups / problem.arms, 1, min(problem.groups, 40)))
    best = problem.random(rng)
    record = _standing(problem, best)
    idle = 0
    with monitor.alarm() as halt:
        while idle < patience and (
            record[0] < problem.arms or record[1] < bound - limits.OPTIMAL_GAP / 2
        ):
            fresh = problem.groups <= 2000 and idle % 2 == 0
            starts = [
                _shaken(problem, best, rng),
                problem.random(rng) if fresh else _shaken(problem, best, rng),
            ]
            seeds = rng.integers(2**31, size=_LANES).tolist()
            before = record
            for arms in threads().map(_descend, [problem] * _LANES, starts, seeds, [halt] * _LANES):
                if (standing := _standing(problem, arms)) > record:
                    best = arms
                    record = standing
            gain = record[1] - before[1] > max(1e-2 * min(bound - record[1], 1.0), 1e-5)
            idle = 0 if gain or record[0] > before[0] else idle + 1
            monitor.report(problem.value(best), bound)
            if monitor.expired:
                break
    return best


def _standing(problem: ArmsProblem, arms: Arms) -> tuple[int, float]:
    """How many arms can estimate the model, and their value."""
    finite = [value for value in problem.values(arms) if value > -np.inf]
    return len(finite), sum(finite)


def _shaken(problem: ArmsProblem, arms: Arms, rng: np.random.Generator) -> Arms:
    """With a few groups' arms shuffled within their strata."""
    picked = rng.permutation(problem.free)[: 2 * problem.arms + min(len(problem.free) // 20, 20)]
    strata = problem.stratum[picked]
    shaken = arms.copy()
    shaken[picked[np.argsort(strata, kind="stable")]] = arms[
        picked[np.lexsort((rng.random(len(picked)), strata))]
    ]
    return shaken


def _descend(problem: ArmsProblem, start: Arms, seed: int, halt: Ints) -> Arms:
    arms = start.copy()
    rng = np.random.default_rng(seed)
    pairs = list(itertools.combinations(range(problem.arms), 2))
    for _ in range(20):
        improved = False
        for first, second in rng.permutation(pairs):
            if halt[0] or (part := _two_arms(problem, arms, first, second)) is None:
                continue
            inside = (arms == first) | (arms == second)
            searcher = Searcher(part, halt)
            searcher.pairs = min(searcher.pairs, 10_000)
            own = arms[inside] == second
            steps = 100 + min(part.groups, 2000)
            value, found = searcher.run(
                part, own, steps, 30, int(rng.integers(2**31)), int(rng.choice([1, 3, 6]))
            )
            if value > part.value(own) + 1e-7:
                improved |= value > part.value(own) + 1e-5 * problem.parameters
                arms[inside] = np.where(found, second, first)
        if not improved:
            break
    return arms


def _two_arms(problem: ArmsProblem, arms: Arms, first: int, second: int) -> PartitionProblem | None:
    """The split of these two arms' groups, in which `second` is the treated one."""
    inside = (arms == first) | (arms == second)
    rows = inside[problem.group]
    fixed = problem.fixed[inside]
    if not (fixed == FREE).any() or log_det_gram(problem.matrix[rows]) == -np.inf:
        return None
    (low, high) = problem.limits
    counts = problem.tally(arms)[:, [first, second]].sum(axis=1)
    settled = np.bincount(problem.stratum[problem.fixed == second], minlength=len(counts))
    counts = np.append(counts, counts.sum())
    settled = np.append(settled, settled.sum())
    least = (settled + np.maximum(low[:, second], counts - high[:, first])).astype(np.int64)
    most = (settled + np.minimum(high[:, second], counts - low[:, first])).astype(np.int64)
    return PartitionProblem(
        problem.matrix[rows],
        (np.cumsum(inside) - 1)[problem.group[rows]],
        problem.stratum[inside],
        least[:-1],
        most[:-1],
        int(least[-1]),
        int(most[-1]),
        np.where(fixed == FREE, FREE, fixed == second),
    )
