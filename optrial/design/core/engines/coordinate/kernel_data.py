"""The flat arrays of the coordinate exchange. docs/kernels.md defines the symbols.

There are k variables, m parameters, r rows of a trace criterion (none for D), J constraints on the
counts, N runs with the fixed ones, B blocks and T nodes in the expression graph. A line is one of
the D directions in which a run can move, and its leader is the variable whose change measures the
step. The pool is a sample of n points of the region, to which runs can jump.
"""

from typing import NamedTuple

import numpy as np

from optrial.numerics.linalg import Floats, Ints


class ExchangePlan(NamedTuple):
    """The problem as arrays, which do not change during a search. The runs are sorted by block."""

    steps: Ints  # T × 3; the model's expression graph
    tables: Floats  # the graph's look-up tables
    outputs: Ints  # m + J + 1; the nodes of f, of the costs, and of `inside`
    touched: Ints  # (D + 1) × any; a count, then the nodes that a line changes; last, all nodes
    changed: Ints  # D × any; a count, then the columns of f that it changes
    variables: Ints  # D × any; a count, then the variables that it moves, its leader first
    slopes: Floats  # D × any; by how much, the leader's being 1
    line_options: Ints  # D × 2
    ranges: Floats  # 2 × k; low and high
    levels: Floats  # all variables' levels
    first_level: Ints  # k + 1; where each variable's levels start
    inequalities: Floats  # any × (k + 1); rows (a, b) with a'x ≤ b
    hard: Ints  # the hard-to-change variables, which are constant in a whole plot
    first_run: Ints  # B + 1; where each block starts
    first_new: Ints  # B; a block's fixed runs come before this one
    absorbed: Floats  # B; θ, the share of a block's mean that its effect absorbs
    axes: Floats  # m × m; f @ axes is whitened
    criterion_rows: Floats  # r × m; the criterion's rows, whitened
    ceilings: Floats  # 2 × J; the most that the costs may sum to, and their scales
    max_replicates: int  # the most runs at one point
    pool: Floats  # n × (k + m + J); points with their f and costs
    jumps: int  # every run is tried at this many points, the first of the pool
    halt: Ints  # one number, which another thread sets to end the work


# The columns of ExchangePlan.line_options
WHOLE_PLOT = 0  # whether the line moves all the runs of a block
INNER_POINTS = 1  # how many points between its ends are tried


class ChainWork(NamedTuple):
    """The design and the scratch space of one chain, which is one iterated local search."""

    runs: Floats  # N × (k + m + J); each run's point, f and costs
    kept: Floats  # 2 × N × (k + m + J); the current and the best design
    moved: Floats  # N × (k + m + J); a block as it was before a trial
    costs: Floats  # J; of a trial point
    sums: Floats  # (B + 1) × (m + J); of each block; last, of all
    values: Floats  # T; the graph's nodes at one point
    frame: Floats  # rows of m + r: a vector's coordinates z where M = I, then BΣf
    matrices: Floats  # slices of m × m
    vector: Floats  # 2 × m
    scalars: Floats
    random: Ints  # the generator's state


# ChainWork.kept
CURRENT = 0  # the design that the chain stands at
BEST = 1

# ChainWork.frame
SHIFT = 0  # δ, the change of f
ANCHOR = 1  # g, with which M changes by δg' + gδ' + cδδ'
UNITS = 2  # then the m unit vectors of f, the r rows of B, and in exchanges the runs and pool

# ChainWork.matrices
INFORMATION = 0  # the lower triangle of M
TRIAL = 1  # a copy for inversion to consume
INVERSE = 2  # T with T'T = M⁻¹

# ChainWork.scalars
LOSS = 0  # log det Σ or m log tr BΣB', with penalties
TRACE = 1  # tr BΣB'
CURVATURE = 2  # c
ANCHOR_SQUARE = 3  # g'Σg
ANCHOR_TRACE = 4  # ‖BΣg‖²
RIDGE = 5  # added to a singular M
PRICE = 6  # the penalty for each unit by which a constraint on the counts is exceeded
EFFORT = 7  # about how many multiplications have been made
LIVE = 8  # the rows of `frame` that updates apply to
LEAST_GAIN = 9  # the least fall in the loss for which a move is made


def workspace(plan: ExchangePlan, constants: Floats, runs: Floats, seed: int) -> ChainWork:
    """Allocate a chain's arrays, for a search that starts from `runs`."""
    size = len(plan.axes)
    rank = len(plan.criterion_rows)
    count = len(runs)
    return ChainWork(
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
