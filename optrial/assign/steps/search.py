"""The steps that solve: the bounds, the best assignment, and the draws."""

from dataclasses import replace

import numpy as np

from optrial.assign.core.arms.bound import tangent_bound
from optrial.assign.core.arms.certificate import Tangent
from optrial.assign.core.arms.draws import arm_draws
from optrial.assign.core.arms.problem import AnyProblem, ArmsProblem
from optrial.assign.core.arms.search import solve_arms
from optrial.assign.core.problem import PartitionProblem
from optrial.assign.core.results import Partition, Randomized, Relaxations
from optrial.assign.core.search.draws import randomize
from optrial.assign.core.search.level import level_draws
from optrial.assign.core.search.waves import randomize_wave
from optrial.assign.core.solve import relax, solve_partition
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.luck import Luck
from optrial.assign.steps.prepare import UnitLabels
from optrial.runtime.monitor import Monitor, stream

_BOUND_SHARE = 0.5


def bound(
    monitor: Monitor, spec: AssignSpec, problem: AnyProblem, seed: int
) -> Relaxations | Tangent:
    monitor.restart(spec.time_limit * _BOUND_SHARE)
    if isinstance(problem, ArmsProblem):
        return tangent_bound(problem, monitor)
    return relax(problem, spec.relaxations, spec.branches, stream(seed, "bounds"), monitor)


def search(
    monitor: Monitor,
    spec: AssignSpec,
    problem: AnyProblem,
    bounds: Relaxations | Tangent,
    spent: float,
    seed: int,
) -> Partition:
    monitor.restart(spec.time_limit - spent)
    rng = stream(seed, "assign")
    if isinstance(problem, ArmsProblem):
        assert isinstance(bounds, Tangent)
        return solve_arms(problem, bounds, rng, monitor)
    assert isinstance(bounds, Relaxations)
    return solve_partition(problem, bounds, spec.method, spec.solver, rng, monitor)


def draw(
    monitor: Monitor,
    spec: AssignSpec,
    problem: AnyProblem,
    labels: UnitLabels,
    luck: Luck,
) -> Randomized:
    monitor.restart()
    rng = luck.stream("draws", problem, labels.ids) if luck.wave else stream(luck.seed, "draws")
    if isinstance(problem, ArmsProblem):
        drawn = arm_draws(problem, spec.draws, rng, monitor)
    elif spec.aim == "average":
        drawn = level_draws(problem, spec.draws, spec.min_probability, rng, monitor)
    else:
        make = randomize_wave if luck.wave else randomize
        drawn = make(problem, spec.draws, spec.min_probability, rng, monitor)
        _warn_of_cost(problem, drawn, monitor)
    if luck.wave or (luck.study is None and not luck.restart):
        return drawn
    picked = luck.stream("pick", problem, labels.ids).integers(len(drawn.table))
    return replace(drawn, picked=int(picked))


def _warn_of_cost(problem: PartitionProblem, drawn: Randomized, monitor: Monitor) -> None:
    if not len(problem.free):
        return
    chances = drawn.table[:, problem.free].mean(axis=0)
    stratum = problem.stratum[problem.free]
    level = np.bincount(stratum, chances)[stratum] / np.bincount(stratum)[stratum]
    own, least = (np.sum(1 / np.maximum(p * (1 - p), 1e-9)) for p in (chances, level))
    monitor.warn(
        f"Under `aim: variation` the standard error of the average effect is about"
        f" {np.sqrt(own / least):.2f} times that under `aim: average`, because the units'"
        f" probabilities of treatment range from {chances.min():.2g} to {chances.max():.2g}. These"
        " draws also differ less from each other, and do not balance similar units."
    )
