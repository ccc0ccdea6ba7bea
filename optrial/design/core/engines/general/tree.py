"""Branch and bound for a Bayesian design on a list, depth first and many branches at a time.

It branches on the candidates' counts, after Welch (1982, Technometrics 24).
"""

from functools import partial, reduce

import numpy as np

from optrial.design.core.certificate.equivalence import equivalence_bound
from optrial.design.core.engines.candidates.tree.kernel_search import MARGIN
from optrial.design.core.engines.general.relaxation import Branches, Relaxation, best_filling
from optrial.design.core.engines.tree_size import is_out_of_reach, nodes_left
from optrial.design.core.points import value_at
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_STEPS = 25
_MOST_CELLS = 3_000_000
_BATCH_CELLS = 200_000
_STEP_SECONDS = 3e-4
_CELL_SECONDS = 2e-8
"""The work of a step of the relaxation, and what each number in it adds."""


def fits_tree(problem: DesignProblem) -> bool:
    """Whether the problem is a list small enough for `bayesian_branch_and_bound`."""
    cells = len(problem.prior.nodes) * problem.parameters**2
    return (
        problem.space.complete
        and cells * (len(problem.space.sample) + problem.criterion.size) <= _MOST_CELLS
    )


def _narrowed(branches: Branches, relaxation: Relaxation) -> Branches:
    """Tighten the branches' limits, and keep those that can hold the runs and meet each
    constraint."""
    runs = relaxation.runs
    low = branches.low
    high = branches.high
    branches.high = np.minimum(high, low + runs - low.sum(axis=1, keepdims=True))
    branches.low = np.maximum(low, high + runs - high.sum(axis=1, keepdims=True))
    possible = (branches.low <= branches.high).all(axis=1)
    for costs, most in zip(relaxation.costs.T, relaxation.most, strict=True):
        possible &= -best_filling(np.tile(-costs, (len(low), 1)), branches, runs)[0] <= most
    return branches.rows(possible)


def _halves(branches: Branches) -> Branches:
    """Split each branch in two, at the candidate whose weight is far from a whole number."""
    each = np.arange(len(branches.low))
    weights = np.clip(branches.weights, branches.low, branches.high)
    fractions = weights % 1
    priority = fractions * np.sqrt(1 - fractions) + 1e-9 * weights
    point = np.where(branches.high > branches.low, priority, -1.0).argmax(axis=1)
    split = np.minimum(np.floor(weights), branches.high - 1)[each, point]
    below = branches.rows(each)
    above = branches.rows(each)
    below.high[each, point] = split
    above.low[each, point] = split + 1
    both = below.joined(above)
    both.weights = both.weights + 0.02 * both.weights.sum(axis=1, keepdims=True) / weights.shape[1]
    return both


def _relaxed(branches: Branches, relaxation: Relaxation, cutoff: float) -> tuple[Branches, float]:
    """Raise the branches' bounds, and keep those below the cutoff. Also returns the work done."""
    problem = relaxation.problem
    branches = _narrowed(branches, relaxation)
    cells = relaxation.outer.size / 20 + 3 * len(relaxation.outer) + 3 * relaxation.outer.shape[1]
    seconds = 0.0
    for _ in range(_STEPS):
        if not len((branches := branches.rows(branches.bounds < cutoff)).low):
            break
        duals = relaxation.step(branches)
        seconds += _STEP_SECONDS + _CELL_SECONDS * cells * len(branches.low)
        # One more run at a point would push out the marginal one.
        lowered = duals.total[:, None] - np.maximum(duals.marginal[:, None] - duals.net, 0)
        barred = (equivalence_bound(problem, duals.level[:, None], lowered) >= cutoff) & (
            duals.net < duals.marginal[:, None]
        )
        branches.high = np.where(barred, branches.low, branches.high)
    return _narrowed(branches.rows(branches.bounds < cutoff), relaxation), seconds


def _gives_up(
    pending: list[Branches], relaxation: Relaxation, cutoff: float, seconds: float, monitor: Monitor
) -> bool:
    """Estimate the rest of the tree, at so many `seconds` a node, and let the outlook judge it."""

    def apart(branches: Branches) -> list[Branches]:
        return [branches.rows(slice(row, row + 1)) for row in range(len(branches.low))]

    def children(nodes: list[Branches]) -> list[list[Branches]]:
        together = reduce(Branches.joined, nodes)
        together.origins = np.arange(len(nodes))
        left = _relaxed(together, relaxation, cutoff)[0]
        below: list[list[Branches]] = [[] for _ in nodes]
        for child in apart(_halves(left.rows(np.flatnonzero((left.low < left.high).any(axis=1))))):
            below[child.origins[0]].append(child)
        return below

    open_nodes = [node for branches in pending for node in apart(branches)]
    estimate = partial(nodes_left, open_nodes, children, lambda node: float(node.bounds[0]))
    return is_out_of_reach(estimate, seconds, monitor)


def bayesian_branch_and_bound(
    problem: DesignProblem, design: Floats | None, monitor: Monitor
) -> tuple[Floats | None, float]:
    """Search every design, and return the best one met and a lower bound.

    The bound is infinite if there is proven to be no design.
    """
    relaxation = Relaxation(problem, problem.space.sample)
    value = value_at(problem, design)
    upper = np.minimum(problem.upper, problem.runs).astype(float)
    pending = [relaxation.whole(upper, upper * problem.runs / upper.sum())]
    batch = int(np.clip(_BATCH_CELLS / (len(upper) + relaxation.outer.shape[1]), 4, 500))
    work = 0.0
    searched = 0

    def cutoff() -> float:
        return (
            value - problem.prior.shift - MARGIN if relaxation.logarithmic else value * (1 - MARGIN)
        )

    while pending and not monitor.expired:
        branches = pending.pop()
        while pending and len(branches.low) < batch:
            branches = pending.pop().joined(branches)
        if len(branches.low) > batch:
            pending.append(branches.rows(slice(-batch)))
            branches = branches.rows(slice(-batch, None))
        searched += len(branches.low)
        branches, seconds = _relaxed(branches, relaxation, cutoff())
        settled = (branches.low == branches.high).all(axis=1)
        for counts in branches.low[settled].astype(np.int64):
            points = np.repeat(problem.space.sample, counts, axis=0)
            if (found := value_at(problem, points, CLEARLY)) < value:
                design = points
                value = found
        if not settled.all():
            pending.append(_halves(branches.rows(~settled)))
        work += seconds
        is_due = monitor.outlook.is_due_after(seconds) and design is not None
        if is_due and _gives_up(pending, relaxation, cutoff(), work / searched, monitor):
            break
    lowest = min([cutoff(), *(branches.bounds.min() for branches in pending)])
    return design, float(lowest + problem.prior.shift)
