"""The design problem: which designs it admits, and what they are worth.

Choose N new runs to minimise a criterion of Σ = M⁻¹, where M = F'V⁻¹F. F has the model's row for
each run, the fixed ones included, and V is the covariance of the runs' errors: the identity without
blocks. Under a prior the criterion is its prior mean. Every engine is given this one problem.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optrial import limits
from optrial.design.core.blocks import Blocks
from optrial.design.core.criterion import Criterion, Limit
from optrial.design.core.presolve import barred_by, moderated
from optrial.design.core.prior import DiscretePrior
from optrial.design.core.space import DesignSpace
from optrial.numerics.linalg import Floats, Ints, dependent_columns, row_squares, triangle, whitener
from optrial.numerics.outliers import FAR, shrinkage
from optrial.stored_names import STORED_APART

_CHEAPEST = 16

CLEARLY = 0.5
NEARLY = 2.0
"""Multiples of the tolerances. The kernels accept a design at 1, by their own arithmetic. So one
that they accept always passes at NEARLY, and one that passes at CLEARLY is one that they accept."""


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

    @property
    def full_scale(self) -> float:
        """For counts, the largest of `scale`, `most` and the coefficients, in size."""
        return max(self.scale, abs(self.most), float(np.abs(self.coefficients).max()))

    def cheapest_candidates(self) -> Ints:
        """For counts, the few candidates with the least coefficients, and any that tie."""
        costs = self.coefficients
        most = np.sort(costs[costs < costs.max()])[:_CHEAPEST].max(initial=-np.inf)
        return np.flatnonzero(costs <= most)


@dataclass(frozen=True)
class DesignProblem:
    """A model, a design space, the runs and their blocks, a prior, a criterion and constraints.

    On a plain list of candidates a design is a count for each, and the methods here evaluate it.
    With a region, blocks or a prior a design is a point for each new run, which `points.py`
    evaluates; the methods on counts then see only independent runs on the space's sample.
    """

    regressors: Floats
    """The model's row f for each candidate, or for each point of the space's sample."""
    runs: int
    """How many new runs to choose."""
    criterion: Criterion
    upper: Ints
    """The most new runs at each candidate."""
    fixed: Floats
    """The model's rows for the runs already made."""
    on_counts: tuple[Inequality, ...] = ()
    on_covariance: tuple[Inequality, ...] = ()
    limits: tuple[Limit, ...] = ()
    axes: Floats | None = field(default=None, repr=False)
    """Set on a whitened problem: the user's covariance is `axes Σ axes'`."""
    noise: float = 0.0
    """Set on a whitened problem: how far rounding may have moved a row."""
    given_space: DesignSpace | None = field(default=None, metadata=STORED_APART)
    """None for a plain list of candidates."""
    given_blocks: Blocks | None = field(default=None, metadata=STORED_APART)
    given_prior: DiscretePrior | None = field(default=None, metadata=STORED_APART)
    """Set under a prior, and for several responses a run."""

    @property
    def by_points(self) -> bool:
        """Whether a design is a point for each new run, rather than a count for each candidate."""
        return self.given_space is not None

    @property
    def is_listed(self) -> bool:
        """Whether the candidates are all the points that there are."""
        return self.given_space is None or self.given_space.complete

    @property
    def is_bayesian(self) -> bool:
        """Whether the criterion is a mean over the nodes of `prior`."""
        return self.given_prior is not None

    @property
    def space(self) -> DesignSpace:
        """The design space of a problem that is `by_points`."""
        assert self.given_space is not None
        return self.given_space

    @property
    def prior(self) -> DiscretePrior:
        """The prior of a problem that `is_bayesian`."""
        assert self.given_prior is not None
        return self.given_prior

    @cached_property
    def blocks(self) -> Blocks:
        """Each run's block. Without blocks, the runs are independent."""
        return self.given_blocks or Blocks.none(self.total_runs)

    @property
    def fixed_blocks(self) -> Ints:
        """The block of each fixed run."""
        return self.blocks.of[: len(self.fixed)]

    @property
    def new_blocks(self) -> Ints:
        """The block of each new run."""
        return self.blocks.of[len(self.fixed) :]

    @property
    def candidates(self) -> int:
        """The number of candidates."""
        return len(self.regressors)

    @property
    def parameters(self) -> int:
        """The number of the model's parameters, m."""
        return int(self.regressors.shape[1])

    @property
    def total_runs(self) -> int:
        """The number of runs, with the fixed ones."""
        return self.runs + len(self.fixed)

    @property
    def all_rows(self) -> Floats:
        """The regressors of the candidates, and below them those of the fixed runs."""
        return np.vstack([self.regressors, self.fixed])

    @property
    def constraint_names(self) -> list[str]:
        """The constraints and limits as a message names them, each once."""
        names = [rule.name for rule in (*self.on_counts, *self.on_covariance)]
        names += [f"the limit on {limit.criterion.name}" for limit in self.limits]
        return list(dict.fromkeys(names))

    @cached_property
    def budgets(self) -> tuple[Floats, Floats]:
        """The most that each constraint's costs may sum to, and its tolerance."""
        scales = np.array([rule.full_scale for rule in self.on_counts])
        return np.array([rule.most for rule in self.on_counts]), limits.FEASIBLE * scales

    @cached_property
    def block_axes(self) -> Floats:
        """Coordinates in which an average run has information about I, even in fixed blocks."""
        if self.blocks.ratio < np.inf:
            assert self.whitened.axes is not None
            return self.whitened.axes
        rows = self.all_rows
        return np.asarray(whitener(rows - rows.mean(axis=0)) * np.sqrt(len(rows)))

    @cached_property
    def plot_basis(self) -> Floats:
        """(f, 1) @ this is an orthonormal basis of the functions that are constant in a block."""
        rows = self.all_rows
        columns = np.append(self.parameters, self.space.plot_columns)
        features = np.column_stack([rows, np.ones(len(rows))])[:, columns]
        kept = np.delete(np.arange(len(columns)), list(dependent_columns(features)))
        basis = np.zeros((self.parameters + 1, len(kept)))
        basis[columns[kept]] = whitener(features[:, kept]) * np.sqrt(len(rows))
        return basis

    @cached_property
    def _cheapest(self) -> list[Ints]:
        return [rule.cheapest_candidates() for rule in self.on_counts]

    def shuffled_candidates(self, rng: np.random.Generator) -> Ints:
        """The candidates in a random order, but with some of the cheapest under each constraint
        first. A search that takes only the first few would else miss the one setting that a
        constraint asks for."""
        order = rng.permutation(self.candidates)
        first = [rng.permutation(rows)[:_CHEAPEST] for rows in self._cheapest]
        both = np.concatenate([*first, order])
        return both[np.sort(np.unique(both, return_index=True)[1])]

    @property
    def shift(self) -> float:
        """What to add to this problem's values to get them in the user's units."""
        if self.axes is None or not self.criterion.logarithmic:
            return 0.0
        return Criterion.determinant(self.parameters).value(self.axes)

    @property
    def singular_trace(self) -> float:
        """In whitened coordinates, a design is singular if tr Σ reaches this."""
        return float(max(1e-9, 4 * self.noise * np.sqrt(self.total_runs)) ** -2)

    @property
    def tolerance(self) -> float:
        """The relative amount by which a design may exceed a limit or a constraint on Σ."""
        return max(limits.FEASIBLE, 10 * self.noise)

    @cached_property
    def whitened(self) -> "DesignProblem":
        """The problem of independent runs on the candidates, in coordinates in which an average
        run has information I. The engines work in these, so that no model is badly scaled."""
        if self.axes is not None:
            return self
        upper, rules = self._presolved()
        rules = tuple(replace(rule, scale=rule.full_scale) for rule in rules)
        usable = (upper > 0) & (self.runs > 0)
        points = np.vstack([self.regressors[usable], self.fixed])
        if not usable.all() and (len(points) < self.parameters or dependent_columns(points)):
            points = self.all_rows
        axes = _balanced_whitener(points) * np.sqrt(len(points))
        shift = Criterion.determinant(self.parameters).value(axes)

        def moved(criterion: Criterion) -> Criterion:
            return replace(criterion, rows=criterion.rows @ axes)

        return DesignProblem(
            regressors=self.regressors @ axes,
            runs=self.runs,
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
