"""The flat arrays of the coordinate search. docs/kernels.md defines the symbols.

There are k variables, m parameters, r rows of a trace criterion (none for D), J constraints on
the counts, N runs with the fixed ones, B blocks, D lines, T nodes and n points in the pool.
"""

from typing import NamedTuple

import numpy as np

from optrial.numerics.linalg import Floats, Ints


class Plan(NamedTuple):
    """What does not change during a search. The runs are sorted by block."""

    steps: Ints  # T × 3; the tape
    tables: Floats
    outputs: Ints  # m + J + 1; the nodes of f, of the costs, and of `inside`
    touched: Ints  # (D + 1) × any; a count, then the nodes that a line changes; last, all nodes
    changed: Ints  # D × any; a count, then the columns of f that it changes
    variables: Ints  # D × any; a count, then the variables that it moves, its leader first
    slopes: Floats  # D × any; by how much, the leader's being 1
    kinds: Ints  # D × 2
    ranges: Floats  # 2 × k; low and high
    levels: Floats  # all variables' levels
    first_level: Ints  # k + 1
    walls: Floats  # any × (k + 1)
    hard: Ints  # the variables that a block shares
    first_run: Ints  # B + 1
    first_new: Ints  # B; a block's fixed runs come before this one
    absorbed: Floats  # B; θ
    axes: Floats  # m × m; f @ axes is whitened
    targets: Floats  # r × m; the criterion's rows, whitened
    ceilings: Floats  # 2 × J; the most that the costs may sum to, and their scales
    most: int  # runs at one point
    pool: Floats  # n × (k + m + J); points with their f and costs
    jumps: int  # how many of them, the first, every run is tried at
    halt: Ints


# Plan.kinds
WHOLE_PLOT = 0  # whether the line moves all the runs of a block
ANCHORS = 1  # how many points between its ends are tried


class Work(NamedTuple):
    """One chain's design and scratch space."""

    runs: Floats  # N × (k + m + J); each run's point, f and costs
    kept: Floats  # 2 × N × (k + m + J)
    moved: Floats  # N × (k + m + J); a block as it was before a trial
    costs: Floats  # J; of a trial point
    sums: Floats  # (B + 1) × (m + J); of each block; last, of all
    values: Floats  # T
    frame: Floats  # rows of m + r: a vector's coordinates z where M = I, then the targets' z'z
    matrices: Floats  # slices of m × m
    vector: Floats  # 2 × m
    scalars: Floats
    random: Ints  # the generator's state


# Work.kept
CURRENT = 0  # the design that the chain stands at
BEST = 1

# Work.frame
SHIFT = 0  # δ, the change of f
ANCHOR = 1  # g, with which M changes by δg' + gδ' + cδδ'
UNITS = 2  # then the m unit vectors of f, the r targets, and while jumping the runs and the pool

# Work.matrices
INFORMATION = 0  # the lower triangle of M
TRIAL = 1  # a copy for inversion to consume
INVERSE = 2  # T with T'T = M⁻¹

# Work.scalars
LOSS = 0  # log det Σ or m log tr BΣB', with penalties
TRACE = 1
CURVATURE = 2  # c
ANCHOR_SQUARE = 3  # g'Σg
ANCHOR_TRACE = 4  # ‖BΣg‖²
RIDGE = 5  # added to a singular M
PRICE = 6  # of exceeding a constraint on the counts
EFFORT = 7  # about how many multiplications have been made
LIVE = 8  # the rows of `frame` that updates apply to
LEAST_GAIN = 9  # that a move must bring


def workspace(plan: Plan, constants: Floats, runs: Floats, seed: int) -> Work:
    size = len(plan.axes)
    rank = len(plan.targets)
    count = len(runs)
    return Work(
        runs=runs.copy(),
        kept=np.array([runs, runs]),
        moved=runs.copy(),
        costs=np.zeros(plan.ceilings.shape[1]),
        sums=np.zeros((len(plan.absorbed) + 1, size + plan.ceilings.shape[1])),
        values=constants.copy(),
        frame=np.zeros((UNITS + size + rank + count + plan.jumps, size + rank)),
        matrices=np.zeros((INVERSE + 1, size, size)),
        vector=np.zeros((2, size)),
        scalars=np.zeros(LEAST_GAIN + 1),
        random=np.array([seed], dtype=np.int64),
    )
