"""What an exact design problem is, which designs it admits, and what they are worth."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optrial import limits
from optrial.design.core.presolve import barred_by, moderated
from optrial.errors import InputError
from optrial.numerics.linalg import Floats, Ints, dependent_columns, row_squares, triangle, whitener
from optrial.numerics.outliers import FAR, shrinkage

CLEARLY = 0.5
NEARLY = 2.0
"""Multiples of the tolerances. The kernels accept a design at 1, by their own arithmetic. So one
that they accept always passes at NEARLY, and one that passes at CLEARLY is one that they accept."""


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
        if name in ("A", "I"):
            return cls.total(name, np.eye(regressors.shape[1]) if name == "A" else regressors)
        if name in ("MV", "G"):
            return cls.worst(name, np.eye(regressors.shape[1]) if name == "MV" else regressors)
        raise InputError(f"There is no criterion {name!r} that the regressors alone define.")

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
    def scale(self) -> float:
        return 1.0 if self.criterion.logarithmic else abs(self.most)


@dataclass(frozen=True)
class Inequality:
    """⟨coefficients, x⟩ ≤ most, where x is the counts (n) or the covariance (m × m)."""

    name: str
    coefficients: Floats
    most: float
    scale: float = 0.0
    """For counts, the size of the numbers involved. `most` is less what the fixed runs spent, so
    it may be nothing but their rounding."""
    origin: float = 0.0
    """For counts, what was taken off every coefficient, and off `most` for each run, so that a sum
    of timestamps is held to the digits in which they differ."""

    @property
    def ceiling(self) -> float:
        """For counts, `most` with its tolerance."""
        return self.most + limits.FEASIBLE * self.scale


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
    noise: float = 0.0
    """Set on a whitened problem: how far rounding may have moved a row."""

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

    @property
    def singular_trace(self) -> float:
        """In whitened coordinates, a design is singular if tr Σ reaches this."""
        runs = self.runs + len(self.fixed)
        return float(max(1e-9, 4 * self.noise * np.sqrt(runs)) ** -2)

    @property
    def tolerance(self) -> float:
        """The relative amount by which a design may exceed a limit or a constraint on Σ."""
        return max(limits.FEASIBLE, 10 * self.noise)

    @cached_property
    def whitened(self) -> "DesignProblem":
        """The same problem in coordinates in which an average run has information I."""
        if self.axes is not None:
            return self
        upper, rules = self._presolved()
        rules = tuple(
            replace(r, scale=max(r.scale, abs(r.most), float(np.abs(r.coefficients).max())))
            for r in rules
        )
        usable = (upper > 0) & (self.runs > 0)
        points = np.vstack([self.regressors[usable], self.fixed])
        if not usable.all() and (len(points) < self.parameters or dependent_columns(points)):
            points = np.vstack([self.regressors, self.fixed])
        axes = _balanced_whitener(points) * np.sqrt(len(points))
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
            noise=limits.ROUNDING
            * float(np.linalg.norm(np.abs(points).max(axis=0) @ np.abs(axes))),
        )

    def _presolved(self) -> tuple[Ints, tuple[Inequality, ...]]:
        """Bar the candidates that one constraint rules out, and moderate the coefficients."""
        upper = self.upper
        rules = self.on_counts
        if not self.runs or not upper.any():
            return upper, tuple(replace(r, coefficients=0 * r.coefficients) for r in rules)
        for rule in rules:
            barred = barred_by(rule.coefficients, rule.most, rule.scale, upper > 0, self.runs)
            if upper[~barred].sum() >= self.runs:
                upper = np.where(barred, 0, upper)
            else:  # it cannot be met
                never = Inequality(rule.name, np.zeros(len(upper)), -1.0)
                rules = tuple(never if other is rule else other for other in rules)
        return upper, tuple(
            replace(r, coefficients=moderated(r.coefficients, r.most, upper > 0, self.runs))
            for r in rules
        )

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

    def covariance_root(self, counts: Floats | Ints, leeway: float = NEARLY) -> Floats | None:
        """Triangular R with Σ = R R', or None for a singular design."""
        rows = self.weighted_rows(counts)
        if self.axes is None:
            return None if self.whitened.covariance_root(counts, leeway) is None else whitener(rows)
        if len(rows) < self.parameters:
            return None
        reduced = triangle(rows)
        most = leeway * self.singular_trace
        if np.abs(np.diag(reduced)).min() ** 2 * most <= 1:
            return None
        root = np.asarray(np.linalg.inv(reduced), dtype=float)
        return root if np.vdot(root, root) < most else None

    def softened_root(self, weights: Floats | Ints) -> Floats:
        """The same for a whitened problem, with a ridge so that it always exists."""
        return whitener(np.vstack([self.weighted_rows(weights), 1e-5 * np.eye(self.parameters)]))

    def slacks(self, counts: Ints, root: Floats) -> Iterator[tuple[str, float, float]]:
        """For each constraint its name, its slack, and how far below zero that may fall."""
        for rule in self.on_counts:
            slack = rule.most - float(rule.coefficients @ counts)
            yield rule.name, slack, limits.FEASIBLE * rule.scale
        for rule in self.on_covariance:
            form = root.T @ rule.coefficients @ root
            scale = abs(rule.most) + float(np.linalg.norm(form))
            errors = np.sqrt(row_squares(root))
            rounding = 4 * limits.ROUNDING * float(errors @ np.abs(rule.coefficients) @ errors)
            yield rule.name, rule.most - float(np.trace(form)), self.tolerance * scale + rounding
        for limit in self.limits:
            slack = limit.most - limit.criterion.value(root)
            yield f"limit on {limit.criterion.name}", slack, self.tolerance * limit.scale

    def value(self, counts: Ints | None, leeway: float = NEARLY) -> float:
        """The criterion in the user's units; infinite for a singular or infeasible design."""
        if self.axes is None:
            return self.whitened.value(counts, leeway)
        if counts is None or counts.sum() != self.runs or (counts > self.upper).any():
            return np.inf
        root = self.covariance_root(counts, leeway)
        if root is None or any(s < -leeway * most for _, s, most in self.slacks(counts, root)):
            return np.inf
        return self.criterion.value(root) + self.shift


def _balanced_whitener(points: Floats) -> Floats:
    """A far point is drawn halfway in, so that designs with it and without it share the digits."""
    plain = whitener(points)
    if row_squares(points @ plain).max() < 0.05 or (factors := shrinkage(points)).min() > 0.01:
        return plain
    return whitener(points * np.where(factors < 1, np.sqrt(factors / FAR), 1.0)[:, None])
