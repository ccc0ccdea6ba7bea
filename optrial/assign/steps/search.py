"""The steps that solve: the bounds, the best assignment, and the draws."""

from dataclasses import replace

from optrial.assign.core.problem import PartitionProblem
from optrial.assign.core.results import Partition, Randomized, Relaxations
from optrial.assign.core.search.draws import randomize
from optrial.assign.core.search.waves import randomize_wave
from optrial.assign.core.solve import relax, solve_partition
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.luck import Luck
from optrial.assign.steps.prepare import UnitLabels
from optrial.runtime.monitor import Monitor, stream

_BOUND_SHARE = 0.5


def bound(monitor: Monitor, spec: AssignSpec, problem: PartitionProblem, seed: int) -> Relaxations:
    monitor.restart(spec.time_limit * _BOUND_SHARE)
    return relax(problem, spec.relaxations, spec.branches, stream(seed, "bounds"), monitor)


def search(
    monitor: Monitor,
    spec: AssignSpec,
    problem: PartitionProblem,
    bounds: Relaxations,
    spent: float,
    seed: int,
) -> Partition:
    monitor.restart(spec.time_limit - spent)
    rng = stream(seed, "assign")
    return solve_partition(problem, bounds, spec.method, spec.solver, rng, monitor)


def draw(
    monitor: Monitor,
    spec: AssignSpec,
    problem: PartitionProblem,
    labels: UnitLabels,
    luck: Luck,
) -> Randomized:
    monitor.restart()
    if luck.wave:
        rng = luck.stream("draws", problem, labels.ids)
        return randomize_wave(problem, spec.draws, spec.min_probability, rng, monitor)
    drawn = randomize(
        problem, spec.draws, spec.min_probability, stream(luck.seed, "draws"), monitor
    )
    if luck.study is None:
        return drawn
    picked = luck.stream("pick", problem, labels.ids).integers(len(drawn.table))
    return replace(drawn, picked=int(picked))
