"""The default search for two arms: rounds of tabu searches, from fresh starts and from the best
assignment so far (Glover 1989, "Tabu search, part I", ORSA Journal on Computing)."""

from functools import cache

import numpy as np

from optrial import limits
from optrial.assign.core.two_arms.kernel_tabu import Effort, ProblemArrays, tabu
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.numerics.jit import compiling, threads
from optrial.numerics.linalg import Bools, Floats, Ints, one_blas_thread
from optrial.runtime.monitor import Monitor

_LANES = 4
"""Searches in a round. It is fixed, so that the result does not depend on the number of cores."""
_NARROW_PAIRS = 30_000
_TENURES = (1, 3, 6, 12)
_STEP_SPEED = 7e9
"""The pairs times parameters that the benchmarks' machine gets through in a second."""
_BRIEFLY = 1.0
_ALLOWANCE = 2.5
_NEGLIGIBLE = 1e-4


class TabuSearch:
    """Runs tabu searches on one problem, or on copies of it with other counts or fixed groups."""

    def __init__(self, problem: TwoArmProblem, halt: Ints | None = None) -> None:
        """`halt` comes from `Monitor.alarm`."""
        order = np.argsort(problem.group, kind="stable")
        self.starts = np.searchsorted(problem.group[order], np.arange(problem.groups + 1))
        self.basis = np.ascontiguousarray(problem.with_outliers_shrunk.basis[order])
        self.exact = problem.with_outliers_shrunk is problem
        self.halt = np.zeros(1, dtype=np.int64) if halt is None else halt
        clustered = problem.groups < len(order)
        self.pairs = 400 if clustered else 300_000 if problem.groups <= 5000 else 2500

    def run(
        self,
        problem: TwoArmProblem,
        start: Bools,
        steps: int,
        patience: int,
        seed: int,
        tenure: int = 6,
    ) -> tuple[float, Bools]:
        """The best value found (minus infinity if all was singular) and its assignment."""
        free = np.random.default_rng(seed).permutation(problem.free)
        free = free[np.argsort(problem.stratum[free], kind="stable")]
        stratum, low, high, best = (
            array.astype(np.int64) for array in (problem.stratum, problem.low, problem.high, start)
        )
        arrays = ProblemArrays(
            basis=self.basis,
            starts=self.starts,
            stratum=stratum,
            low=low,
            high=high,
            least=problem.least,
            most=problem.most,
        )
        effort = Effort(
            steps=steps, patience=patience, pairs=self.pairs, tenure=tenure, halt=self.halt
        )
        value = tabu(arrays, free, best, effort, seed) + problem.offset
        return value if self.exact and value > -np.inf else problem.value(best == 1), best == 1


@cache
def _tiny() -> TwoArmProblem:
    return TwoArmProblem.simple(np.ones((2, 1)))


def compile_search(monitor: Monitor) -> None:
    """Compile the tabu kernel, with the clock stopped."""
    with compiling(monitor):
        TabuSearch(_tiny()).run(_tiny(), np.array([True, False]), 1, 1, 0)


def tabu_search(
    problem: TwoArmProblem,
    shares: Floats,
    bound: float,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Bools | None:
    """The best assignment found before the gains stop, or None if every one was singular.

    A fresh start treats each group with about the probability that `shares` gives it.
    """
    compile_search(monitor)
    groups = problem.groups
    total = round(float(shares[problem.free].sum()))
    odds = np.clip(shares, 0.02, 0.98)
    odds = np.log(odds / (1 - odds))
    best: Bools | None = None
    record = -np.inf
    idle = 0
    length = 50

    def run(start: Bools, seed: int, tenure: int) -> tuple[float, Bools]:
        return searcher.run(problem, start, length, length, seed, tenure)

    def next_start(lane: int) -> Bools:
        if best is None or (lane and groups <= 5000):
            return problem.top_scoring(odds + rng.logistic(size=groups), total)
        noise = rng.logistic(size=groups) * (0.2 if groups <= 5000 else 0.0)
        return problem.top_scoring(best + noise, int(best[problem.free].sum()))

    results: dict[int, list[float]] = {tenure: [] for tenure in _TENURES}
    with one_blas_thread(), monitor.alarm() as halt:
        searcher = TabuSearch(problem, halt)
        step_cost = min(total * (groups - total) + 1, searcher.pairs) * problem.parameters
        longest = int(np.clip(min(20 * groups, 4e9 / step_cost), 50, 2000))
        patience = np.clip(min(groups / 40, 1.2e10 / (step_cost * longest)), 4, 20)
        # Far from the optimum almost any swap helps, so a narrow search gets there much sooner.
        if groups > 300 and searcher.pairs > _NARROW_PAIRS:
            wide = searcher.pairs
            searcher.pairs = _NARROW_PAIRS
            record, start = searcher.run(problem, next_start(0), min(10 * longest, 2000), 100, 0)
            best = start if record > -np.inf else None
            searcher.pairs = wide
            monitor.report(record, bound)
        while idle < patience and record < bound - limits.OPTIMAL_GAP / 2:
            starts = [next_start(lane) for lane in range(_LANES)]
            before = record
            tenures = _next_tenures(results, rng)
            seeds = rng.integers(2**31, size=_LANES).tolist()
            for lane, (value, treated) in enumerate(threads().map(run, starts, seeds, tenures)):
                if lane and length == longest:
                    results[tenures[lane]].append(value)
                if value > record + 1e-9:
                    best = treated
                    record = value
            monitor.report(record, bound)
            # Gains below a hundredth of the gap, or 0.001% in efficiency, are not progress.
            enough = max(1e-2 * min(bound - record, 1.0), 1e-5 * problem.parameters)
            idle = 0 if record > before + enough or length < longest else idle + 1
            work = _LANES * length * step_cost / _STEP_SPEED
            length = min(4 * length, longest)
            if monitor.expired or _has_had_enough(problem, record, before, bound, work, monitor):
                break
    return best


def _has_had_enough(
    problem: TwoArmProblem,
    record: float,
    before: float,
    bound: float,
    work: float,
    monitor: Monitor,
) -> bool:
    """Whether a frugal search should stop after a round of so much work.

    It does once it has worked a while and next to nothing is left to gain, or longer and the round
    gained next to nothing.
    """
    outlook = monitor.outlook
    outlook.spent += work
    if not outlook.is_frugal or record == -np.inf:
        return False
    is_close = outlook.spent > _BRIEFLY and problem.efficiency(record, bound) > 1 - _NEGLIGIBLE
    has_stalled = (
        outlook.spent > _ALLOWANCE and problem.efficiency(before, record) > 1 - _NEGLIGIBLE
    )
    if is_close or has_stalled:
        monitor.spare_work()
    return is_close or has_stalled


def _next_tenures(results: dict[int, list[float]], rng: np.random.Generator) -> list[int]:
    """The best tenure depends on the problem: try each twice, then favour the one that did best."""
    if min(map(len, results.values())) < 2:
        return sorted(results, key=lambda tenure: (-len(results[tenure]), rng.random()))
    favourite = max(results, key=lambda tenure: np.mean(results[tenure]))
    return [favourite] * (_LANES - 1) + [int(rng.choice(_TENURES))]
