"""The flat arrays that the compiled kernels work on.

docs/kernels.md defines the symbols and shapes, maps the files, and follows a node through them.
"""

from typing import NamedTuple

import numpy as np

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints, row_squares, triangle

# The rows of a node. Candidates are divided into cells, each with an exact number of runs.
WEIGHT = 0  # w: each candidate's weight in the relaxation
LOW = 1  # ℓ: its least count
HIGH = 2  # u: its greatest count
CELL = 3  # its cell
COUNT = 4  # each cell's number of runs
STATE = 5  # the entries below

# The entries of a node's STATE row.
BOUND = 0  # no feasible design in the node has a lower criterion
CELLS = 1  # how many cells there are
SYMMETRIES = 2  # how many symmetries, from the front of `order`, may map the node onto itself
GROWS = 3  # the cell that has one more run in the next sibling, or −1 without siblings
SHRINKS = 4  # the cell that has one fewer
STEP_SIZE = 5  # of the update of λ
PARENT = 6  # the number of its parent in the proof, or −1
CHILD = 7  # which child it is
MULTIPLIERS = 8  # from here on λ, one a term, and then μ, one a linear constraint


class FlatProblem(NamedTuple):
    """A whitened design problem on a list of candidates, as arrays that numba accepts.

    A term is one block of the criterion, or of a criterion on which the user set a limit.
    """

    regressors: Floats  # n × m
    fixed_rows: Floats  # at most m rows with the information of the fixed runs
    upper: Ints  # n
    runs: int  # N
    rows: Floats  # R × m, the blocks B_k; a term without rows is log det Σ
    starts: Ints  # K + 1; B_k is rows[starts[k]:starts[k + 1]]
    objectives: int  # this many terms, the first, are the criterion's
    caps: Floats  # K; the most that each later term may be
    coefficients: Floats  # J × n, within [0, 1]; coefficients @ counts ≤ ceilings
    ceilings: Floats  # J
    forms: Floats  # Q × m × m; the constraints on the covariance, ⟨forms[q], Σ⟩ ≤ form_caps[q]
    form_caps: Floats  # Q
    tolerance: float  # of the forms; the other constraints have theirs in `caps` and `ceilings`
    singular_trace: float  # a design is singular if tr Σ reaches this
    max_trace: float  # the most that tr M can be
    halt: Ints  # one number, which another thread sets to end the work


class Work(NamedTuple):
    """Scratch space for one thread. Its columns are the points that a node still involves.

    Buffers of one shape are named rows of one array, because every call copies each field.
    """

    scalars: Ints
    candidate: Ints  # p; the candidate in each column, or −1 for one of the fixed rows
    first: Ints  # p + 2; the first column of each cell
    left: Floats  # p; the runs still to place in each cell
    points: Floats  # m × p; f
    scaled: Floats  # m × p; T f, whose inner products are f'Sf
    influence: Floats  # m × p; C S f, whose inner products are f'SGSf
    inverse: Floats  # m × m; T, lower triangular, with S = T'T
    factor: Floats  # m × m; C, with G = C'C
    vectors: Floats  # rows of p
    small: Floats  # rows of m
    matrices: Floats  # slices of m × m
    terms: Floats  # rows of K
    constraints: Floats  # rows of J


# Work.scalars
FREE = 0  # the columns whose count is still open, which come first
USED = 1  # all columns
CELL_TOTAL = 2  # the cells
RANK = 3  # the rows of C
LAST_REJECTING = 4  # exchange: the term that last ruled out a candidate

# Work.vectors
BASE = 0  # ℓ
ROOM = 1  # u − ℓ
SHARE = 2  # w − ℓ
LEVERAGE = 3  # h_i = f_i'Sf_i
SENSITIVITY = 4  # g_i = f_i'SGSf_i
CROSS_LEVERAGE = 5  # h_ij = f_i'Sf_j, for the pivot column j
CROSS_SENSITIVITY = 6  # g_ij = f_i'SGSf_j
SCORE = 7  # s_i = g_i + α h_i − Σ μ_r a_ri
SAVING = 8  # −a_ri, for the linear constraint that is being propagated
VERTEX = 9  # x*, the counts above ℓ that `maximise_score` last chose
WEIGHTED = 10  # w_i times one coordinate of f_i, while M is summed
DECREASE = 11  # what moving weight from this column to the pivot is predicted to save
IN_GROUP = 12  # 1 in the group to branch on, else 0
REPLICATES = 13  # exchange: d_i
GAIN = 14  # exchange: what swapping this candidate in would save

# Work.small
SOLVED_ROW = 0  # y = S c, for one row c of C
PIVOT_SCALED = 1  # T f_j
PIVOT_INFLUENCE = 2  # C S f_j
GIVENS_ROW = 3  # the row that is being rotated into a triangular root
COVARIANCE_COLUMN = 4  # exchange: Σ f

# Work.matrices
INFORMATION = 0  # the lower triangle of M, which inversion consumes
ROOT = 1  # upper triangular, with ROOT'ROOT = M for a complete design
SETTLED_ROOT = 2  # the same for the counts ℓ
COVARIANCE = 3  # Σ
GRAM = 4  # the lower triangle of G, which factorisation consumes

# Work.terms
COEFFICIENT = 0  # of B_k'B_k in G
SCALED_VALUE = 1  # φ_k
DEVIATION = 2  # φ_k relative to the mean Φ, at the last update of λ
VALUE = 3  # exchange: the term's value with one run left out

# Work.constraints
EXCESS = 0  # a_r'w − b_r
PRICE = 1  # μ_r


def flatten(problem: DesignProblem, halt: Ints | None = None) -> FlatProblem:
    """Convert a whitened problem to the kernels' arrays. `halt` comes from `Monitor.alarm`."""
    size = problem.parameters
    runs = problem.runs
    criteria = [problem.criterion, *(limit.criterion for limit in problem.limits)]
    caps = [np.zeros(problem.criterion.size)]
    caps += [
        np.full(limit.criterion.size, limit.most + problem.tolerance * limit.scale)
        for limit in problem.limits
    ]
    coefficients = np.zeros((0, problem.candidates))
    ceilings = []
    for constraint in problem.on_counts:
        # The total is fixed, so each constraint can be moved to coefficients within [0, 1].
        lowest = constraint.coefficients.min()
        spread = np.ptp(constraint.coefficients) or 1.0
        coefficients = np.vstack([coefficients, (constraint.coefficients - lowest) / spread])
        ceilings.append((constraint.ceiling - lowest * runs) / spread)
    forms = np.array([constraint.coefficients for constraint in problem.on_covariance]).reshape(
        -1, size, size
    )
    form_caps = np.array([constraint.most for constraint in problem.on_covariance], dtype=float)
    form_scales = abs(form_caps) + np.linalg.norm(forms, axis=(1, 2)) / (runs + len(problem.fixed))
    form_scales[form_scales == 0] = 1.0
    fixed_rows = triangle(problem.fixed) if len(problem.fixed) > size else problem.fixed
    lengths = np.concatenate([np.diff(criterion.starts) for criterion in criteria])
    longest = row_squares(problem.regressors).max(initial=0.0, where=problem.upper > 0)

    def contiguous(array: Floats) -> Floats:
        # Any other layout, or a read-only array, would make numba compile a second version.
        return np.require(array, np.float64, ["C", "W", "A"])

    return FlatProblem(
        regressors=contiguous(problem.regressors),
        fixed_rows=contiguous(fixed_rows),
        upper=np.minimum(problem.upper, runs).astype(np.int64),
        runs=int(runs),
        rows=contiguous(np.vstack([criterion.rows for criterion in criteria])),
        starts=np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64),
        objectives=int(problem.criterion.size),
        caps=np.concatenate(caps),
        coefficients=contiguous(coefficients),
        ceilings=np.array(ceilings, dtype=float),
        forms=contiguous(forms / form_scales[:, None, None]),
        form_caps=form_caps / form_scales,
        tolerance=problem.tolerance,
        singular_trace=problem.singular_trace,
        max_trace=float(runs * longest + np.vdot(fixed_rows, fixed_rows)),
        halt=np.zeros(1, dtype=np.int64) if halt is None else halt,
    )


def workspace(flat: FlatProblem) -> Work:
    """Allocate one thread's scratch space. Columns are padded to whole vector registers."""
    candidates, size = flat.regressors.shape
    columns = (candidates + size + 15) // 8 * 8
    return Work(
        scalars=np.zeros(LAST_REJECTING + 1, dtype=np.int64),
        candidate=np.zeros(columns, dtype=np.int64),
        first=np.zeros(columns + 2, dtype=np.int64),
        left=np.zeros(columns),
        points=np.zeros((size, columns)),
        scaled=np.zeros((size, columns)),
        influence=np.zeros((size, columns)),
        inverse=np.zeros((size, size)),
        factor=np.zeros((size, size)),
        vectors=np.zeros((GAIN + 1, columns)),
        small=np.zeros((COVARIANCE_COLUMN + 1, size)),
        matrices=np.zeros((GRAM + 1, size, size)),
        terms=np.zeros((VALUE + 1, len(flat.caps))),
        constraints=np.zeros((PRICE + 1, len(flat.ceilings))),
    )


def root_node(flat: FlatProblem, weights: Floats) -> Floats:
    """Build the node that holds every design, with its relaxation started at `weights` (n)."""
    candidates = len(flat.upper)
    terms = len(flat.caps)
    node = np.zeros((STATE + 1, max(candidates, MULTIPLIERS + terms + len(flat.ceilings))))
    node[WEIGHT, :candidates] = weights
    node[HIGH, :candidates] = flat.upper
    node[COUNT, 0] = flat.runs
    node[STATE, :MULTIPLIERS] = [-np.inf, 1, np.inf, -1, -1, 2.0, -1, 0]
    node[STATE, MULTIPLIERS : MULTIPLIERS + terms] = 1 / terms
    return node
