"""What an exact design problem is, and what a given design is worth."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optrial import limits
from optrial.linalg import (
    Floats,
    Ints,
    dependent_columns,
    log_det_gram,
    row_squares,
    triangle,
    whitener,
)


@dataclass(frozen=True)
class Criterion:
    """max over blocks of tr(B Σ B'), or log det Σ when there are no rows.

    `rows` (R × m) stacks the blocks; block k is `rows[starts[k]:starts[k + 1]]`.
    """

    name: str
    rows: Floats
    starts: Ints

    @classmethod
    def determinant(cls, parameters: int) -> "Criterion":
        return cls("D", np.zeros((0, parameters)), np.zeros(2, dtype=np.int64))

    @classmethod
    def total(cls, name: str, rows: Floats) -> "Criterion":
        """The sum of the rows' variances."""
        if len(rows) > rows.shape[1]:
            rows = triangle(rows)
        return cls(name, rows, np.array([0, len(rows)]))

    @classmethod
    def worst(cls, name: str, rows: Floats) -> "Criterion":
        """The largest of the rows' variances."""
        return cls(name, rows, np.arange(len(rows) + 1))

    @classmethod
    def minimax(cls, name: str, blocks: list[Floats]) -> "Criterion":
        return cls(name, np.vstack(blocks), np.cumsum([0, *map(len, blocks)]))

    @classmethod
    def named(cls, name: str, regressors: Floats) -> "Criterion":
        """A, MV, I, G or D over these candidates."""
        if name == "D":
            return cls.determinant(regressors.shape[1])
        rows = np.eye(regressors.shape[1]) if name in ("A", "MV") else regressors
        return cls.total(name, rows) if name in ("A", "I") else cls.worst(name, rows)

    @property
    def logarithmic(self) -> bool:
        return len(self.rows) == 0

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def block(self, index: int) -> Floats:
        return self.rows[self.starts[index] : self.starts[index + 1]]

    def only(self, blocks: Ints) -> "Criterion":
        return Criterion.minimax(self.name, [self.block(k) for k in blocks])

    def terms(self, root: Floats) -> Floats:
        """Each block's value at Σ = root root', for a triangular root."""
        if self.logarithmic:
            return np.array([2 * np.log(np.abs(np.diag(root))).sum()])
        return np.add.reduceat(row_squares(self.rows @ root), self.starts[:-1])

    def value(self, root: Floats) -> float:
        return float(self.terms(root).max())

    def efficiency(self, value: float, best: float) -> float:
        """The share of the runs with which a design worth `best` would match `value`."""
        if self.logarithmic:
            return float(np.exp((best - value) / self.rows.shape[1]))
        return best / value


@dataclass(frozen=True)
class Limit:
    """`criterion` may not exceed `most`."""

    criterion: Criterion
    most: float

    @property
    def allowance(self) -> float:
        return limits.FEASIBLE * (1.0 if self.criterion.logarithmic else abs(self.most))


@dataclass(frozen=True)
class Inequality:
    """⟨coefficients, x⟩ ≤ most, where x is the counts (n) or the covariance (m × m)."""

    name: str
    coefficients: Floats
    most: float


@dataclass(frozen=True)
class DesignProblem:
    """Choose `runs` runs, at most `upper[i]` at candidate i, beside the `fixed` ones.

    The information matrix is M = fixed' fixed + Σ count_i f_i f_i', and Σ = M⁻¹.
    """

    regressors: Floats
    runs: int
    criterion: Criterion
    upper: Ints
    fixed: Floats
    on_counts: tuple[Inequality, ...] = ()
    on_covariance: tuple[Inequality, ...] = ()
    limits: tuple[Limit, ...] = ()
    axes: Floats | None = field(default=None, repr=False)
    """Set on a whitened problem: the user's covariance is `axes Σ axes'`."""

    @property
    def candidates(self) -> int:
        return len(self.regressors)

    @property
    def parameters(self) -> int:
        return int(self.regressors.shape[1])

    @property
    def shift(self) -> float:
        """What to add to this problem's values to get them in the user's units."""
        if self.axes is None or not self.criterion.logarithmic:
            return 0.0
        return Criterion.determinant(self.parameters).value(self.axes)

    @cached_property
    def whitened(self) -> "DesignProblem":
        """The same problem in coordinates in which an average run has information I."""
        if self.axes is not None:
            return self
        upper, rules = self._presolved()
        points = np.vstack([self.regressors[upper > 0], self.fixed])
        if not upper.all() and dependent_columns(points):
            points = np.vstack([self.regressors, self.fixed])
        axes = whitener(points) * np.sqrt(len(points))
        shift = Criterion.determinant(self.parameters).value(axes)

        def moved(criterion: Criterion) -> Criterion:
            return replace(criterion, rows=criterion.rows @ axes)

        return replace(
            self,
            regressors=self.regressors @ axes,
            criterion=moved(self.criterion),
            upper=upper,
            fixed=self.fixed @ axes,
            on_counts=rules,
            on_covariance=tuple(
                replace(rule, coefficients=axes.T @ rule.coefficients @ axes)
                for rule in self.on_covariance
            ),
            limits=tuple(
                Limit(moved(limit.criterion), limit.most - shift * limit.criterion.logarithmic)
                for limit in self.limits
            ),
            axes=axes,
        )

    def _presolved(self) -> tuple[Ints, tuple[Inequality, ...]]:
        """Bar the candidates that one constraint rules out, and drop their coefficients.

        Otherwise a prohibitive cost would set the scale of that constraint's tolerance.
        """
        upper, rules = self.upper, []
        for rule in self.on_counts:
            cheapest = rule.coefficients.min()
            room = rule.most - cheapest * (self.runs - 1)
            barred = rule.coefficients > room + 1e-6 * (abs(rule.most) + abs(cheapest) * self.runs)
            if self.runs and upper[~barred].sum() < self.runs:
                rules.append(Inequality(rule.name, np.zeros(len(upper)), -1.0))  # it cannot be met
                continue
            upper = np.where(barred, 0, upper)
            rules.append(replace(rule, coefficients=np.where(barred, cheapest, rule.coefficients)))
        return upper, tuple(rules)

    def restricted(self, chosen: Ints) -> "DesignProblem":
        """The problem with only some candidates allowed. The criteria stay as they are."""
        rules = tuple(replace(r, coefficients=r.coefficients[chosen]) for r in self.on_counts)
        return replace(
            self, regressors=self.regressors[chosen], upper=self.upper[chosen], on_counts=rules
        )

    def weighted_rows(self, counts: Floats | Ints) -> Floats:
        """Rows whose Gram matrix is M."""
        used = np.flatnonzero(counts > 0)
        return np.vstack([self.fixed, self.regressors[used] * np.sqrt(counts[used])[:, None]])

    def covariance_root(self, counts: Floats | Ints) -> Floats | None:
        """Triangular R with Σ = R R', or None for a singular design."""
        rows = self.weighted_rows(counts)
        return whitener(rows) if np.isfinite(log_det_gram(rows)) else None

    def softened_root(self, weights: Floats | Ints) -> Floats:
        """The same for a whitened problem, with a ridge so that it always exists."""
        return whitener(np.vstack([self.weighted_rows(weights), 1e-5 * np.eye(self.parameters)]))

    def slacks(self, counts: Ints, root: Floats) -> list[tuple[str, float, float]]:
        """For each constraint its name, its slack, and how far below zero that may fall."""
        found = []
        for rule in self.on_counts:
            scale = max(abs(rule.most), np.abs(rule.coefficients).max())
            slack = rule.most - float(rule.coefficients @ counts)
            found.append((rule.name, slack, limits.FEASIBLE * scale))
        for rule in self.on_covariance:
            form = root.T @ rule.coefficients @ root
            scale = abs(rule.most) + float(np.linalg.norm(form))
            found.append((rule.name, rule.most - float(np.trace(form)), limits.FEASIBLE * scale))
        for limit in self.limits:
            slack = limit.most - limit.criterion.value(root)
            found.append((f"limit on {limit.criterion.name}", slack, limit.allowance))
        return found

    def value(self, counts: Ints | None) -> float:
        """The criterion in the user's units; infinite for a singular or infeasible design."""
        if self.axes is None:
            return self.whitened.value(counts)
        if counts is None or counts.sum() != self.runs or (counts > self.upper).any():
            return np.inf
        root = self.covariance_root(counts)
        # Ten times the solvers' allowance, so that rounding cannot reject what they accept.
        if root is None or any(slack < -10 * most for _, slack, most in self.slacks(counts, root)):
            return np.inf
        return self.criterion.value(root) + self.shift
