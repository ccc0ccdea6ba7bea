"""The steps that solve: the bounds, the best assignment, and the draws."""

from dataclasses import replace

import numpy as np

from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.randomizers.catalogue import Request, randomize
from optrial.assign.core.results import Allocation, Bounds, RandomizedDesign
from optrial.assign.core.solve import best_allocation, upper_bounds
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.seed import Seed
from optrial.runtime.monitor import Monitor, stream
from optrial.runtime.outlook import DEFAULT_SECONDS, Outlook

_BOUND_SHARE = 0.5


def _seconds(monitor: Monitor, spec: AssignSpec) -> float:
    """Return the time limit. If none was given, the monitor is told to be frugal."""
    if spec.time_limit is None:
        monitor.outlook = Outlook(DEFAULT_SECONDS)
    return spec.time_limit or DEFAULT_SECONDS


def bound(monitor: Monitor, spec: AssignSpec, problem: AssignmentProblem, seed: int) -> Bounds:
    """Compute upper bounds on the D-criterion, in at most half of the time limit."""
    monitor.restart(_seconds(monitor, spec) * _BOUND_SHARE)
    return upper_bounds(problem, spec.relaxations, spec.branches, stream(seed, "bounds"), monitor)


def search(
    monitor: Monitor,
    spec: AssignSpec,
    problem: AssignmentProblem,
    bounds: Bounds,
    spent: float,
    seed: int,
) -> Allocation:
    """Search for the best assignment, in the time that is left after `spent` seconds."""
    monitor.restart(_seconds(monitor, spec) - spent)
    rng = stream(seed, "assign")
    return best_allocation(problem, bounds, spec.method, spec.solver, rng, monitor)


def draw(
    monitor: Monitor, spec: AssignSpec, problem: AssignmentProblem, labels: UnitLabels, seed: Seed
) -> RandomizedDesign:
    """Make the draws and pick one. The table has numbers for named arms, and else booleans."""
    monitor.restart()
    rng = seed.stream("draws", problem, labels.ids) if seed.wave else stream(seed.number, "draws")
    request = Request(
        draws=spec.draws, aim=spec.aim, min_probability=spec.min_probability, wave=bool(seed.wave)
    )
    design = randomize(problem, request, rng, monitor)
    design = replace(
        design, table=design.table.astype(np.int8 if labels.arms else bool, copy=False)
    )
    if seed.wave or (seed.study is None and not seed.restart):
        return design
    # Studies that share the default seed may have the same draws, but must not share the pick.
    picked = seed.stream("pick", problem, labels.ids).integers(len(design.table))
    return replace(design, picked=int(picked))
