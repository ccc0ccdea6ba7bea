"""A design that meets the constraints on the counts, for a search to start from.

Moving one run at a time seldom gets there if a whole plot has to move to one setting, or several
runs have to hit an exact total. An integer program on some of the sample does. Its design may be
singular, which the search then mends.
"""

import numpy as np
import scipy.optimize
import scipy.sparse

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import GRACE, Monitor

_POINTS = 120
_OF_A_KIND = 4
_MOST_VARIABLES = 20_000


def feasible_design(
    problem: DesignProblem, rng: np.random.Generator, monitor: Monitor
) -> Floats | None:
    """None if none was found. The variables are each block's count at each point, and whether each
    block has each setting of the hard factors."""
    chosen = _some_points(problem, rng)
    blocks, sizes = np.unique(problem.new_blocks, return_counts=True)
    if len(blocks) * len(chosen) > _MOST_VARIABLES:
        return None
    hard = problem.space.sample[chosen][:, problem.space.hard]
    settings, which = np.unique(hard, axis=0, return_inverse=True)
    allowed = np.ones((len(blocks), len(settings)))
    for point, block in zip(
        problem.space.fixed_points[:, problem.space.hard], problem.blocks.of, strict=False
    ):
        allowed[blocks == block] = (settings == point).all(axis=1)
    rules = problem.on_counts
    costs = np.array([rule.coefficients[chosen] for rule in rules])
    units = np.abs(costs).max(axis=1, initial=1e-300)
    kron = scipy.sparse.kron
    each_block = scipy.sparse.eye_array(len(blocks))
    all_blocks = np.ones((1, len(blocks)))
    # A block's runs at a setting are all of them if it has that setting, and else none.
    at_setting = kron(each_block, 1.0 * (np.arange(len(settings))[:, None] == which))
    filled = kron(scipy.sparse.diags_array(1.0 * sizes), scipy.sparse.eye_array(len(settings)))
    matrix = scipy.sparse.block_array(
        [
            [at_setting, -filled],
            [None, kron(each_block, np.ones((1, len(settings))))],
            [kron(all_blocks, scipy.sparse.eye_array(len(chosen))), None],
            [kron(all_blocks, costs / units[:, None]), None],
        ]
    )
    exactly = np.append(np.zeros(allowed.size), np.ones(len(blocks)))
    at_most = np.append(problem.upper[chosen], [rule.ceiling for rule in rules] / units)
    variables = len(blocks) * len(chosen)
    found = scipy.optimize.milp(
        np.zeros(matrix.shape[1]),
        constraints=scipy.optimize.LinearConstraint(
            matrix, np.append(exactly, np.full(len(at_most), -np.inf)), np.append(exactly, at_most)
        ),
        integrality=np.ones(matrix.shape[1]),
        bounds=scipy.optimize.Bounds(0, np.append(np.full(variables, np.inf), allowed)),
        options={"node_limit": 500, "time_limit": min(monitor.remaining + 5 * GRACE, 60)},
    )
    if found.x is None:
        return None
    counts = np.round(found.x[:variables]).astype(np.int64)
    design = np.empty((problem.runs, problem.space.region.size))
    in_block_order = np.argsort(problem.new_blocks, kind="stable")
    design[in_block_order] = problem.space.sample[np.repeat(np.tile(chosen, len(blocks)), counts)]
    return design


def _some_points(problem: DesignProblem, rng: np.random.Generator) -> Ints:
    """Rows of the sample: some at random, and some of each kind. A point's kind is the constraints
    under which it costs least, and the begun blocks that it can go in."""
    order = problem.shuffled_candidates(rng)
    marks = [rule.coefficients == rule.coefficients.min() for rule in problem.on_counts]
    for setting in (
        np.unique(problem.space.fixed_points[:, problem.space.hard], axis=0)
        if len(problem.space.hard)
        else ()
    ):
        marks.append((problem.space.sample[:, problem.space.hard] == setting).all(axis=1))
    kinds = np.unique(np.array(marks).T[order], axis=0, return_inverse=True)[1]
    typical = [order[kinds == kind][:_OF_A_KIND] for kind in range(min(kinds.max() + 1, _POINTS))]
    count = max(_POINTS, -(-2 * problem.runs // problem.space.max_replicates))
    return np.unique(np.concatenate([order[:count], *typical]))
