"""A design that meets the constraints on the counts, for a search to start from.

Moving one run at a time seldom gets there if a whole plot has to move to one setting, or several
runs have to hit an exact total. An integer program on some of the sample does. Its design may be
singular, which the search then mends.
"""

import numpy as np
import scipy.optimize
import scipy.sparse

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints, dense_ranks
from optrial.runtime.monitor import GRACE, Monitor

_POINTS = 120
_OF_A_CLASS = 4
_MOST_VARIABLES = 20_000


def feasible_design(
    problem: DesignProblem, rng: np.random.Generator, monitor: Monitor
) -> Floats | None:
    """Find a design that meets the constraints on the counts, or return None.

    The program's variables are each block's count at each point, and whether each block has each
    setting of the hard-to-change factors.
    """
    space = problem.space
    chosen = _some_points(problem, rng)
    blocks, sizes = np.unique(problem.new_blocks, return_counts=True)
    if len(blocks) * len(chosen) > _MOST_VARIABLES:
        return None
    hard = space.sample[chosen][:, space.hard]
    settings, which = np.unique(hard, axis=0, return_inverse=True)
    allowed = np.ones((len(blocks), len(settings)))
    for point, block in zip(space.fixed_points[:, space.hard], problem.blocks.of, strict=False):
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
    design = np.empty((problem.runs, space.region.size))
    in_block_order = np.argsort(problem.new_blocks, kind="stable")
    design[in_block_order] = space.sample[np.repeat(np.tile(chosen, len(blocks)), counts)]
    return design


def _some_points(problem: DesignProblem, rng: np.random.Generator) -> Ints:
    """Choose rows of the sample: some at random, and some of each class.

    Two points are in one class if they cost least under the same constraints, and fit the same
    whole plots that already have runs.
    """
    space = problem.space
    order = problem.shuffled_candidates(rng)
    marks = [rule.coefficients == rule.coefficients.min() for rule in problem.on_counts]
    for setting in np.unique(space.fixed_points[:, space.hard], axis=0) if len(space.hard) else ():
        marks.append((space.sample[:, space.hard] == setting).all(axis=1))
    classes = dense_ranks(np.array(marks).T[order])
    typical = [
        order[classes == number][:_OF_A_CLASS] for number in range(min(classes.max() + 1, _POINTS))
    ]
    count = max(_POINTS, -(-2 * problem.runs // space.max_replicates))
    return np.unique(np.concatenate([order[:count], *typical]))
