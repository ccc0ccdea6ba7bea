"""The moment relaxation of the optimal approximate design, solved by a barrier method.

For a polynomial model, a design enters M only through its moments y. Every design has a positive
semidefinite moment matrix, and one such localising matrix for each wall. Optimising over all y that
do gives a bound (De Castro, Gamboa, Henrion, Hess and Lasserre 2019, Approximate optimal designs
for multivariate polynomial regression, Annals of Statistics 47). Its dual variables are the sums of
squares that `region/semialgebraic.py` checks, so nothing here has to be trusted.

The method follows the central path by Newton's steps (Boyd and Vandenberghe 2004, Convex
Optimization, chapter 11). The steps are scaled by an estimate of the dual, without which they jam
against single walls (Helmberg, Rendl, Vanderbei and Wolkowicz 1996, An interior-point method for
semidefinite programming, SIAM Journal on Optimization 6). A budget has a priced overdraft, so that
any start is feasible.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.semialgebraic import SemialgebraicRegion, Walls
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_ACCURACY = 5e-4
"""The relative distance from the relaxation's optimum at which to stop."""
_MOST_STEPS = 90
_REACH = 0.9
"""The largest share of the way to the boundary that one step may go."""
_OVERDRAFT = 100.0
"""The price of exceeding a budget by the whole range of its cost, in units of the objective."""


class Solution(NamedTuple):
    """The relaxation's moment matrix, and its dual in the form of `SemialgebraicRegion.maximum`."""

    moment_matrix: Floats
    prices: Floats
    roots: Floats


class Term(NamedTuple):
    """An objective at a moment matrix X. Its gradient is −`scale` · `slope`.

    Its second derivative along D is `scale` · tr(U D V D), for the pair `curvature` = (U, V).
    """

    value: float
    scale: float
    slope: Floats
    curvature: tuple[Floats, Floats] | None


Objective = Callable[[Floats], Term]


def criterion_objective(problem: DesignProblem, loadings: Floats, rows: Floats) -> Objective:
    """log det Σ, or the variance of `rows`, when the whitened f is ψ @ `loadings`.

    The slope is the matrix of the sensitivity function. A variance is scaled to start at m.
    """
    fixed = problem.whitened.fixed.T @ problem.whitened.fixed
    runs = problem.runs
    units: list[float] = []

    def objective(moments: Floats) -> Term:
        root = np.linalg.inv(np.linalg.cholesky(runs * loadings.T @ moments @ loadings + fixed))
        half = loadings @ root.T
        leverage = half @ half.T
        if not len(rows):
            value = 2 * np.log(np.diag(root)).sum()
            return Term(value, runs, leverage, (runs * leverage, leverage))
        targets = root @ rows.T
        value = np.vdot(targets, targets)
        units[:] = units or [problem.parameters / value]
        slope = (half @ targets) @ (half @ targets).T
        return Term(units[0] * value, units[0] * runs, slope, (2 * runs * slope, leverage))

    return objective


def sensitivity_objective(loadings: Floats, size: float) -> Objective:
    """Minus the mean of ‖ψ @ loadings‖², scaled so that a mean of `size` counts as 1."""
    slope = loadings @ loadings.T
    return lambda moments: Term(-np.vdot(slope, moments) / size, 1 / size, slope, None)


def _summing(places: Ints, weights: Floats | float, size: int) -> scipy.sparse.csr_array:
    """The matrix that adds each entry of a vector, times its weight, to its place."""
    columns = np.arange(places.size)
    values = np.broadcast_to(weights, columns.shape)
    return scipy.sparse.csr_array((values, (places.ravel(), columns)), shape=(size, places.size))


class _Localising:
    """The localising matrices of some walls, as linear functions of the moments."""

    def __init__(self, region: SemialgebraicRegion, walls: Walls) -> None:
        monomials = region.monomials
        self.walls = walls
        self.entries = monomials.products(walls.order, walls.order)
        self.shifted = monomials.products(2 * (region.degree - walls.order), 2 * walls.order)
        self.upper = np.triu_indices(len(self.entries))
        size = self.shifted.shape[1]
        twice = np.where(self.upper[0] < self.upper[1], 2.0, 1.0)
        self.from_upper = _summing(self.entries[self.upper], twice, size)
        self.from_entries = _summing(self.entries, 1.0, size)
        self.to_moments = _summing(self.shifted, 1.0, monomials.count(2 * region.degree))

    def at(self, moments: Floats) -> Floats:
        """The matrices, one for each wall."""
        return np.asarray((self.walls.coefficients @ moments[self.shifted])[:, self.entries])

    def hessian(self, left: Floats, right: Floats) -> Floats:
        """The matrix of Σ tr(U_j D_j V_j D_j) in the moments, for symmetric U_j and V_j."""
        count = len(left)
        rows, columns = self.upper
        pairs = np.stack([left[:, rows], right[:, rows]], axis=-1) @ np.stack(
            [right[:, columns] / 2, left[:, columns] / 2], axis=-2
        )
        halfway = self.from_entries @ pairs.reshape(count * len(rows), -1).T
        size = len(halfway)
        by_wall = self.from_upper @ halfway.reshape(size * count, -1).T
        by_wall = by_wall.reshape(size, size, count)
        walls = self.walls.coefficients
        if walls.shape[1] == 1:
            return np.asarray(by_wall @ walls[:, 0] ** 2)
        # One monomial of the walls at a time, so that the products stay in the cache.
        found = np.zeros((self.to_moments.shape[0],) * 2)
        flat = by_wall.reshape(-1, count).T
        for places, column in zip(self.shifted, walls.T, strict=True):
            if len(used := np.flatnonzero(column)):
                mixed = (walls[used].T * column[used]) @ flat[used]
                found[places] += (self.to_moments @ mixed.reshape(-1, size)).T
        return found


class _Barrier:
    """The objective plus μ times the barrier, in the moments and each budget's overdraft."""

    def __init__(
        self, region: SemialgebraicRegion, objective: Objective, budgets: Floats, weight: float
    ) -> None:
        self.region = region
        self.objective = objective
        self.blocks = [_Localising(region, walls) for walls in region.walls]
        self.budgets = budgets
        self.overdraft = _OVERDRAFT * weight
        self.size = sum(len(b.walls.coefficients) * len(b.entries) for b in self.blocks)
        self.size += 2 * len(budgets)

    def _overdrafts(self, moments: Floats, mu: float) -> tuple[Floats, Floats]:
        """Each budget's best overdraft s, and its slack with that: they minimise ρs − μ log
        both."""
        slack = self.budgets @ moments
        step = mu / self.overdraft
        longer = np.hypot(slack / 2, step) + np.abs(slack) / 2
        shorter = step**2 / longer
        return step + np.where(slack > 0, shorter, longer), step + np.where(
            slack > 0, longer, shorter
        )

    def value(self, moments: Floats, mu: float) -> float:
        """Infinite outside the relaxation."""
        try:
            matrices = [block.at(moments) for block in self.blocks]
            roots = [np.linalg.cholesky(each).diagonal(axis1=1, axis2=2) for each in matrices]
            value = self.objective(matrices[0][0]).value
        except np.linalg.LinAlgError:
            return np.inf
        drawn, left = self._overdrafts(moments, mu)
        logs = 2 * sum(np.log(root).sum() for root in roots) + np.log(drawn * left).sum()
        return float(value + self.overdraft * drawn.sum() - mu * logs)

    def central_duals(self, moments: Floats, mu: float) -> list[Floats]:
        """Each block's dual matrices, if these moments are on the path."""
        return [np.asarray(mu * np.linalg.inv(block.at(moments))) for block in self.blocks]

    def moved_duals(
        self, duals: list[Floats], moments: Floats, step: Floats, mu: float
    ) -> list[Floats]:
        """Take the step in the dual matrices that goes with this one in the moments."""
        moved = []
        for block, dual in zip(self.blocks, duals, strict=True):
            inverses = np.linalg.inv(block.at(moments))
            response = inverses @ block.at(step) @ dual
            change = mu * inverses - dual - (response + response.mT) / 2
            root = np.linalg.inv(np.linalg.cholesky(dual))
            shrinks = -np.linalg.eigvalsh(root @ change @ root.mT)[:, :1, None]
            moved.append(dual + _REACH / np.maximum(shrinks, _REACH) * change)
        return moved

    def newton(
        self, moments: Floats, duals: list[Floats], mu: float
    ) -> tuple[Floats, float, Floats]:
        """Return Newton's step, its decrement squared, and the path's derivative in μ."""
        region = self.region
        first = self.blocks[0]
        term = self.objective(first.at(moments)[0])
        drawn, left = self._overdrafts(moments, mu)
        pushing: Floats = self.budgets.T @ (1 / left)
        hessian = mu * (self.budgets.T / (drawn**2 + left**2)) @ self.budgets
        for block, dual in zip(self.blocks, duals, strict=True):
            inverses = np.asarray(np.linalg.inv(block.at(moments)), dtype=float)
            pushing = pushing + region.weighted(block.walls, inverses)
            hessian += block.hessian(inverses, dual)
        if term.curvature:
            hessian += term.scale * first.hessian(*(matrix[None] for matrix in term.curvature))
        descent = term.scale * region.weighted(first.walls, term.slope[None]) + mu * pushing
        factor = scipy.linalg.cho_factor(hessian[1:, 1:], check_finite=False)
        solved = scipy.linalg.cho_solve(factor, np.column_stack([descent, pushing])[1:])
        step, tangent = np.pad(solved, ((1, 0), (0, 0))).T
        return step, float(step @ descent), tangent

    def dual(self, moments: Floats, mu: float) -> tuple[Floats, Floats]:
        """The budgets' prices and the sums of squares' roots, in the sensitivity's units."""
        unit = mu / self.objective(self.blocks[0].at(moments)[0]).scale
        roots = [np.linalg.inv(np.linalg.cholesky(b.at(moments))).mT.ravel() for b in self.blocks]
        return unit / self._overdrafts(moments, mu)[1], np.sqrt(unit) * np.concatenate(roots)

    def stepped(self, moments: Floats, step: Floats, mu: float) -> Floats:
        """Go along a step for as far as lowers the value most, among lengths that shrink.

        It stops short of the boundary, where a single matrix would hold back all later steps.
        """
        best = moments
        lowest = self.value(moments, mu)
        for length in 0.7 ** np.arange(30):
            if best is moments and self.value(moments + length / _REACH * step, mu) == np.inf:
                continue
            value = self.value(moments + length * step, mu)
            if value < lowest:
                best = moments + length * step
                lowest = value
            elif best is not moments:
                break
        return best


def solve_relaxation(
    problem: DesignProblem,
    region: SemialgebraicRegion,
    objective: Objective,
    weight: float,
    priced: bool,
    monitor: Monitor,
) -> Solution | None:
    """Minimise the objective, whose changes count relative to `weight`. None if there is no start.

    If `priced`, the constraints on the counts apply.
    """
    moments = _interior_moments(problem, region)
    numbers = list(region.costs) if priced else []
    budgets = np.zeros((len(numbers), len(moments)))
    scales = np.zeros(len(numbers))
    for row, number in enumerate(numbers):
        scales[row] = 1 / (np.ptp(problem.on_counts[number].coefficients) or 1.0)
        budgets[row] = -region.costs[number]
        budgets[row, 0] += problem.on_counts[number].most / problem.runs
    barrier = _Barrier(region, objective, budgets * scales[:, None], weight)
    if not (end := _follow_path(barrier, moments, weight / barrier.size, monitor)):
        return None
    shadow_prices, roots = barrier.dual(*end)
    prices = np.zeros(len(problem.on_counts))
    prices[numbers] = shadow_prices * scales
    return Solution(barrier.blocks[0].at(end[0])[0], prices, roots)


def _follow_path(
    barrier: _Barrier, moments: Floats, mu: float, monitor: Monitor
) -> tuple[Floats, float] | None:
    """Return the moments and μ at the central path's end, or None if they are not inside."""
    if not barrier.value(moments, mu) < np.inf:
        return None
    last = _ACCURACY * mu
    duals = barrier.central_duals(moments, mu)
    passed: list[tuple[Floats, list[Floats], float]] = []
    for _ in range(_MOST_STEPS):
        try:
            step, decrement, tangent = barrier.newton(moments, duals, mu)
            if monitor.expired:
                break
            if mu == last and decrement < 0.05 * mu:  # Newton's method now converges without help
                moments = moments + step
                duals = barrier.central_duals(moments, mu)
                if decrement < 1e-7 * mu:
                    break
                continue
            if mu > last and decrement < 2 * mu + 0.002 * mu * barrier.size:
                passed.append((moments, duals, mu))
                lower = max(mu / 6, last)
                step = step + (lower - mu) * tangent
                mu = lower
            duals = barrier.moved_duals(duals, moments, step, mu)
            moments = barrier.stepped(moments, step, mu)
        except (np.linalg.LinAlgError, ValueError):
            if not passed:
                break
            # Rounding ends the path here. Only a point on it has a useful dual, so go back to one.
            moments, duals, mu = passed.pop()
            last = mu
    return (moments, mu) if barrier.value(moments, mu) < np.inf else None


def _interior_moments(problem: DesignProblem, region: SemialgebraicRegion) -> Floats:
    """The moments of points that fill the region: some of the sample, and mixtures of those."""
    rng = np.random.default_rng(0)
    monomials = region.monomials
    sample = region.coded(problem.space.sample)
    count = 20 * monomials.count(region.degree) + 200
    triples = sample[rng.integers(len(sample), size=(count, 3))]
    points = np.einsum("pk,pkv->pv", rng.dirichlet([0.3] * 3, count), triples)
    points = np.vstack([points, triples[: count // 2, 0]])
    values = monomials.at(points, 2 * region.degree)
    inside = np.ones(len(points), dtype=bool)
    for walls in region.walls:
        inside &= (values[:, : walls.coefficients.shape[1]] @ walls.coefficients.T >= 0).all(axis=1)
    return np.asarray(values[inside].sum(axis=0) / max(inside.sum(), 1))
