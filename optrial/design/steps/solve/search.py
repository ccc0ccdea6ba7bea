"""The steps that share `time_limit`: a start, the covariance bounds, and the search."""

from dataclasses import replace
from typing import NamedTuple

from optrial.design.core.aliasing import Interactions
from optrial.design.core.engines.candidates import solve as core
from optrial.design.core.engines.candidates.milp.covariance_bounds import CovarianceBounds
from optrial.design.core.engines.table import engine_for
from optrial.design.core.problem import DesignProblem
from optrial.design.core.result import ExactDesign, Start
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.solve.sequence import solve_in_order
from optrial.design.steps.solve.solvers import convex_solver
from optrial.numerics.linalg import Floats
from optrial.runtime.in_memory import Steps
from optrial.runtime.monitor import Monitor, stream
from optrial.runtime.outlook import Outlook

_START_SHARE = 0.6

Intervals = dict[str, tuple[Floats, Floats]]
"""The lowest and highest covariance, in the `user`'s units and in `whitened` ones."""


class Bounded(NamedTuple):
    """Intervals that hold the optimal design's covariance, with what each argument gave."""

    intervals: Intervals
    by_source: CovarianceBounds


def check_method(problem: DesignProblem, method: str, solver: str) -> None:
    """Refuse a method that cannot solve the problem, before any time is spent."""
    engine_for(problem, method, solver)
    if method in ("milp", "misocp"):
        core.require_expressible(problem, core.Method.named(method, solver))


def find_start(
    monitor: Monitor, problem: DesignProblem, need_feasible: bool, time_limit: float, seed: int
) -> Start:
    """A good design on a list, and the optimal approximate design with its bound."""
    monitor.restart(time_limit * _START_SHARE)
    return core.find_start(problem, stream(seed, "start"), monitor, need_feasible)


def bound_covariance(
    monitor: Monitor, problem: DesignProblem, start: Start, solver: str, seconds_left: float
) -> Bounded | None:
    """The covariance bounds; None if fixed runs break a constraint, which the search reports."""
    monitor.restart(seconds_left / 2)
    if start.counts is None:
        return None
    user, white = core.bound_covariance(problem, start.counts, solver, monitor)
    return Bounded({"user": (user.low, user.high), "whitened": (white.low, white.high)}, user)


def search(
    monitor: Monitor,
    spec: DesignSpec,
    problem: DesignProblem,
    *,
    start: Start | None,
    intervals: Intervals | None,
    interactions: Interactions | None,
    spent: float,
    seed: int,
    patient: bool,
) -> tuple[ExactDesign, str | None]:
    """The design from the engine that the table picks, and the MILP as MPS if it was asked for.

    `start` is for a list, and `intervals` for `method: milp`. `spent` is the time that they took. A
    `patient` search goes on until the time is up, even if it has stalled or a proof is out of
    reach.
    """
    assert spec.time_limit is not None
    monitor.restart(spec.time_limit - spent)
    if not patient:
        monitor.outlook = Outlook(spec.time_limit, monitor.announce)
    rng = stream(seed, "design")
    engine = engine_for(problem, spec.method, spec.solver)
    if engine != "candidates":
        with monitor.paused():
            from optrial.design.core.engines.coordinate.search import PointSearch
            from optrial.design.core.engines.general.search import BayesianSearch
            from optrial.design.core.engines.points import search_points, with_blocks_shuffled

        kind = {"coordinate": PointSearch, "general": BayesianSearch}[engine]
        tree = spec.method != "exchange"
        found = search_points(kind(problem, interactions, rng, monitor), tree, patient)
        points = with_blocks_shuffled(problem, found.points, stream(seed, "blocks"))
        return replace(found, points=points), None
    assert start is not None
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
    return core.solve_design(problem, start, method, rng, monitor, milp, interactions), mps


def solve_in_memory(
    steps: Steps, spec: DesignSpec, setup: DesignSetup, seed: int, patient: bool
) -> tuple[Start | None, ExactDesign]:
    """The whole sequence without the store. `spec` must have its `time_limit`."""
    problem = setup.problem

    def searched(start: Start | None, bounded: Bounded | None) -> ExactDesign:
        return steps.solve(
            search,
            spec,
            problem,
            start=start,
            intervals=bounded.intervals if bounded else None,
            interactions=setup.interactions,
            spent=steps.seconds,
            seed=seed,
            patient=patient,
        )[0]

    check_method(problem, spec.method, spec.solver)
    start, design, _ = solve_in_order(
        spec,
        problem.by_points,
        find_start=lambda feasible: steps.solve(find_start, problem, feasible, spec.seconds, seed),
        bound_covariance=lambda start: steps.solve(
            bound_covariance, problem, start, convex_solver(spec), spec.seconds - steps.seconds
        ),
        search=searched,
    )
    return start, design
