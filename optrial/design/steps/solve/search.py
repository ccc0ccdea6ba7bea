"""The steps that share `time_limit`: a start, the covariance bounds, and the search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optrial.design.core.aliasing import Interactions
from optrial.design.core.certificate.region import block_kinds
from optrial.design.core.engines.candidates import solve as core
from optrial.design.core.engines.candidates.milp.covariance_bounds import CovarianceBounds
from optrial.design.core.problem import DesignProblem
from optrial.design.core.result import Placement, Solution, Start
from optrial.design.core.space import Layout
from optrial.design.spec import DesignSpec
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor, stream

_START_SHARE = 0.6

Intervals = dict[str, tuple[Floats, Floats]]
"""The lowest and highest covariance, in the `user`'s units and in `whitened` ones."""


class Bounded(NamedTuple):
    intervals: Intervals
    by_source: CovarianceBounds


def check_method(problem: DesignProblem, method: str, solver: str) -> None:
    core.refuse_unsupported(problem, core.Method.named(method, solver))


def find_start(
    monitor: Monitor, problem: DesignProblem, need_feasible: bool, time_limit: float, seed: int
) -> Start:
    monitor.restart(time_limit * _START_SHARE)
    return core.find_start(problem, stream(seed, "start"), monitor, need_feasible)


def bound_covariance(
    monitor: Monitor, problem: DesignProblem, start: Start, solver: str, seconds_left: float
) -> Bounded | None:
    """None if fixed runs break a constraint, which the search then reports."""
    monitor.restart(seconds_left / 2)
    if start.counts is None:
        return None
    user, white = core.bound_covariance(problem, start.counts, solver, monitor)
    return Bounded({"user": (user.low, user.high), "whitened": (white.low, white.high)}, user)


def search(
    monitor: Monitor,
    spec: DesignSpec,
    problem: DesignProblem,
    start: Start,
    intervals: Intervals | None,
    spent: float,
    seed: int,
    patient: bool = False,
    interactions: Interactions | None = None,
) -> tuple[Solution, str | None]:
    """The design, and the MILP as MPS if it was asked for. `intervals` go with `method: milp`."""
    assert spec.time_limit is not None
    monitor.restart(spec.time_limit - spent)
    method = replace(core.Method.named(spec.method, spec.solver, spec.formulation), patient=patient)
    milp = None
    mps = None
    if intervals and start.counts is not None and problem.runs:
        low, high = intervals["user" if method.printed else "whitened"]
        milp = core.formulate(problem, start.counts, method, low, high, monitor)
    if milp and spec.write_mps:
        with monitor.paused():
            from optrial.numerics.mip.mps import as_mps

            mps = as_mps(milp.program)
    rng = stream(seed, "design")
    return core.solve_design(problem, start, method, rng, monitor, milp, interactions), mps


def place(
    monitor: Monitor,
    spec: DesignSpec,
    layout: Layout,
    interactions: Interactions | None,
    patient: bool,
    seed: int,
) -> Placement:
    """The whole search, for blocks or a region. Like blocks are then put in a random order."""
    from optrial.design.core.engines.points import place_runs

    assert spec.time_limit is not None
    monitor.restart(spec.time_limit)
    found = place_runs(
        layout, interactions, spec.method != "exchange", patient, stream(seed, "design"), monitor
    )
    points = found.points.copy()
    rng = stream(seed, "blocks")
    for kind in block_kinds(layout):
        runs = kind.new.reshape(len(np.unique(layout.new_blocks[kind.new])) or 1, -1)
        points[runs] = points[rng.permutation(runs)]
    return replace(found, points=points)
