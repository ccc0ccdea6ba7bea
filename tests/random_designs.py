"""Random design problems as users state them, each with its answer by enumeration.

The regressors are small whole numbers times a change of units. The answer is computed on the whole
numbers, where a singular design is plain to see, and shares no code with the solver.
"""

import itertools
from dataclasses import dataclass
from math import comb

import numpy as np
import pandas as pd
import scipy.linalg

from optrial.design.check.recheck import recheck_design
from optrial.design.check.replay.tree import replay
from optrial.design.core.engines.candidates.solve import Method, find_start, solve_design
from optrial.design.core.engines.candidates.tree.approximate import approximate_design
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.prepare import prepare_design
from optrial.design.steps.solve.replaying import replayed
from optrial.errors import InfeasibleError, InputError
from optrial.runtime.monitor import Monitor
from optrial.tables.read import frame_table

CRITERIA = ("A", "I", "G", "D", "MV", "c", "minimax")


@dataclass
class Case:
    problem: object
    counts: np.ndarray
    """Every nonsingular design."""
    values: np.ndarray
    surely: np.ndarray
    """Which of them meet the constraints."""
    possibly: np.ndarray
    """Which of them meet the constraints, or miss them by less than the tolerance may be."""
    accuracy: float

    @property
    def best(self):
        return self.values[self.surely].min(initial=np.inf)


def _shifted_powers(degree, shift):
    """T with (1, x + s, (x + s)², …) = (1, x, x², …) T."""
    powers = range(degree + 1)
    return np.array([[comb(k, j) * float(shift) ** max(k - j, 0) for k in powers] for j in powers])


def _regressors(rng):
    """Whole numbers, and the triangular matrix that takes them to the user's units."""
    kind, shift = rng.integers(6), rng.choice([0, 0, 0, 20, 200, 2000])
    if kind == 0:
        size = rng.integers(1, 4)
        return rng.integers(-40, 41, (rng.integers(5, 12), size)), np.eye(size) / 10
    if kind == 1:
        points = rng.integers(60, size=(rng.integers(6, 14), 2))
        return np.column_stack([np.ones(len(points)), points]), np.eye(3)
    if kind == 2:
        degree, half = rng.integers(1, 4), rng.integers(2, 7)
        line = np.vander(np.arange(-half, half + 1), degree + 1, increasing=True)
        return line, _shifted_powers(degree, min(shift, 20) if degree == 3 else shift)
    if kind == 3:
        a, b = np.array(list(itertools.product([-1, 0, 1], repeat=2))).T
        size, units = rng.integers(3, 6), np.eye(5)
        units[np.ix_([0, 1, 4], [0, 1, 4])] = _shifted_powers(2, min(shift, 200))
        units[2, 3] = min(shift, 200)
        return np.column_stack([a**0, a, b, a * b, a**2])[:, :size], units[:size, :size]
    if kind == 4:
        cube = np.array(list(itertools.product([-1, 1], repeat=3)))
        return np.column_stack([np.ones(8), cube]), np.eye(4)
    return rng.integers(-1, 2, size=(9, 3)), np.diag(10.0 ** rng.choice([0, 0, -3, 4], 3))


class _Enumeration:
    def __init__(self, rng, whole, units, fixed, runs, upper):
        self.rng, self.whole, self.size = rng, whole, whole.shape[1]
        self.back = scipy.linalg.solve_triangular(units, np.eye(self.size))
        picks = np.array(list(itertools.combinations_with_replacement(range(len(whole)), runs)))
        counts = (picks[:, :, None] == np.arange(len(whole))).sum(axis=1)
        rows = np.concatenate([whole[picks], np.tile(fixed, (len(picks), 1, 1))], axis=1)
        _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
        kept = (counts <= upper).all(axis=1) & (lengths[:, -1] > 1e-9)
        self.counts, self.lengths = counts[kept], lengths[kept]
        self.roots = axes[kept].swapaxes(1, 2) / self.lengths[:, None]
        self.surely, self.possibly = np.ones((2, len(self.counts)), dtype=bool)

    def variances(self, rows):
        """designs × rows, for rows in the whole numbers' units."""
        return ((rows @ self.roots) ** 2).sum(axis=2)

    def criterion(self, names):
        """Its settings, and its value for every design."""
        rng, name = self.rng, str(self.rng.choice(names))
        settings = {"criterion": name}
        if name == "D":
            shift = np.log(np.abs(np.diag(self.back))).sum()
            return settings, 2 * (shift - np.log(self.lengths).sum(axis=1))
        if name in ("c", "minimax"):
            shape = (1, rng.integers(1, 3)) if name == "c" else rng.integers(1, 4, size=2)
            blocks = rng.integers(-1, 2, size=(*shape, self.size)) * 1.0
            blocks[~blocks.any(axis=2), rng.integers(self.size)] = 1
            settings["contrasts"] = blocks.tolist()
            sums = [self.variances(block @ self.back).sum(axis=1) for block in blocks]
            return settings, np.max(sums, axis=0)
        each = self.variances(self.back if name in ("A", "MV") else self.whole)
        if name == "I" and rng.random() < 0.3:
            settings["weights"], each = "weight", each * (1 + np.arange(len(self.whole)) % 3)
        return settings, each.sum(axis=1) if name in ("A", "I") else each.max(axis=1)

    def constrain(self, values, scales, blur, sides=("max", "min", "equals")):
        """A limit that some design meets exactly, or misses by a hair, or meets with room."""
        rng, side = self.rng, str(self.rng.choice(sides))
        sign, pool = -1 if side == "min" else 1, np.flatnonzero(self.surely)
        pool = pool if len(pool) and rng.random() < 0.8 else np.arange(len(values))
        marker = pool[np.argsort(sign * values[pool])[int(0.5 * rng.random() ** 2 * len(pool))]]
        scales = np.broadcast_to(scales, values.shape)
        hair = rng.choice([0, 0, 0, 0, 1e-9, 2.5e-9, 1e-5, -0.01]) * (side != "equals")
        level = float(values[marker] - sign * hair * scales[marker])
        excess = np.abs(values - level) if side == "equals" else sign * (values - level)
        self.surely &= excess <= 1e-12 * scales
        self.possibly &= excess <= blur * (scales + abs(level))
        return {side: level}


def random_case(seed, criteria=CRITERIA):
    """A problem with any mixture of constraints. One that ingest refuses is drawn again."""
    rng = np.random.default_rng(seed)
    while (case := _draw(rng, criteria)) is None:
        pass
    return case


def _draw(rng, criteria):
    whole, units = _regressors(rng)
    count, size = whole.shape
    made = rng.integers(count, size=rng.choice([0, 0, 1, 2, 3]))
    runs = int(np.clip(size - len(made) + rng.integers(3), 1, 5))
    most = int(rng.choice([1, 2, 9]))
    if np.linalg.matrix_rank(whole) < size or runs + len(made) < size:
        return None
    upper = np.maximum(most - np.bincount(made, minlength=count), 0)
    every = _Enumeration(rng, whole * 1.0, units, whole[made], runs, upper)
    if not len(every.counts):
        return None
    names = [f"x{k}" for k in range(size)]
    table = pd.DataFrame(whole @ units, columns=names)
    table = table.assign(point=range(count), weight=1 + np.arange(count) % 3)
    blur = 1e-5 if np.abs(np.triu(units, 1)).max() > 100 else 2e-8
    settings, values = every.criterion(criteria)
    settings |= {"model": " + ".join(["0", *names]), "runs": runs + len(made)}
    settings |= {"max_replicates": most, "constraints": [], "limits": []}
    for k in range(rng.choice([0, 0, 1, 1, 2])):
        tenths = rng.integers(rng.choice([0, 0, -3]), 4, size=count)
        if rng.random() < 0.15:
            tenths[rng.integers(count)] = 10**11
        table[f"cost{k}"] = tenths / 10
        totals = (every.counts @ tenths + tenths[made].sum()) / 10
        rule = every.constrain(totals, np.maximum(np.abs(totals), 0.3), 1e-7)
        settings["constraints"].append({"sum": f"cost{k}", **rule})
    for _ in range(rng.choice([0, 0, 0, 1, 1, 2])):
        other, levels = every.criterion(criteria)
        scales = 1.0 if other["criterion"] == "D" else levels
        settings["limits"].append(other | every.constrain(levels, scales, blur, ["max"]))
    if size > 1 and rng.random() < 0.35:
        settings |= _covariance_rule(rng, every, names, blur)
    tables = [
        frame_table(rows, "", {}) if len(rows) else None for rows in (table, table.iloc[made])
    ]
    try:
        problem = prepare_design(
            DesignSpec(**settings), *tables, False, lambda warning: None
        ).problem
    except InputError:
        return None
    return Case(problem, every.counts, values, every.surely, every.possibly, blur)


def _covariance_rule(rng, every, names, blur):
    roots = every.back @ every.roots
    covariances, errors = roots @ roots.swapaxes(1, 2), np.linalg.norm(roots, axis=2)
    scales = errors[:, :, None] * errors[:, None]
    if rng.random() < 0.3:
        j, k = np.triu_indices(len(names), 1)
        sizes, scales = np.abs(covariances[:, j, k]), scales[:, j, k]
        level = float(np.quantile(sizes.max(axis=1), 0.4 * rng.random(), method="lower"))
        every.surely &= (sizes - level <= 1e-12 * scales).all(axis=1)
        every.possibly &= (sizes - level <= blur * (scales + level)).all(axis=1)
        return {"max_abs_covariance": level}
    j, k = rng.integers(len(names), size=2)
    rule = every.constrain(covariances[:, j, k], scales[:, j, k], blur)
    return {"covariance_constraints": [{"entries": [{"row": names[j], "col": names[k]}], **rule}]}


def check_case(case):
    """The tree from no design and from the runner-up, the relaxation, and the whole method."""
    problem, best, rng = case.problem, case.best, np.random.default_rng(0)
    scale = 1.0 if problem.criterion.logarithmic or best == np.inf else best

    def check(counts, bound):
        assert bound <= best + case.accuracy * scale, f"the bound {bound} is above {best}"
        if counts is None:
            assert best == np.inf, f"no design was found, but one is worth {best}"
            return
        (found,) = np.flatnonzero((case.counts == counts).all(axis=1))  # else it is singular
        assert case.possibly[found], "the design breaks a constraint"
        assert case.values[found] <= best + 1e-6 * scale, f"{case.values[found]} is above {best}"

    worse = np.flatnonzero(case.surely & (case.values > best + 1e-5 * scale))
    # The runner-up as a start gives the tightest cutoff that still hides the optimum.
    for start in [None, *case.counts[worse[np.argsort(case.values[worse])[:1]]]]:
        search = branch_and_bound(problem, start, rng, Monitor(), recorded=True)
        assert search.finished
        check(search.counts, search.bound)
        replay(problem, search.proof, search.bound)
    assert approximate_design(problem, None, rng, Monitor()).bound <= best + case.accuracy * scale
    try:
        start = find_start(problem, rng, Monitor())
        solution = solve_design(problem, start, Method.named("auto"), rng, Monitor())
    except InfeasibleError:
        check(None, np.inf)
    else:
        assert solution.status == "optimal"
        check(solution.counts, solution.bound)
        recheck_design(problem, solution, start.approximate)
        assert replayed(problem, solution, start.approximate, print)[1] == "replayed"
