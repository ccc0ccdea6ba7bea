"""A region, its regressors and its costs as polynomials, and upper bounds by sums of squares.

Let the walls w_j(z) ≥ 0 hold in the region, and let each σ_j be a sum of squares. Then any
polynomial g is at most g + Σ σ_j w_j there (Putinar 1993, Positive polynomials on compact
semi-algebraic sets, Indiana University Mathematics Journal 42). If the σ_j are well chosen, that
sum is nearly constant. `SemialgebraicRegion.maximum` adds up whatever is left over, so its bound
holds however they were chosen.

Stored certificates depend on the order of the variables, monomials and walls here.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optrial.design.core.region.region import Region, solve_pivots
from optrial.numerics.linalg import Floats, Ints

_MOST_MOMENTS = 1001
"""As many as ten factors have up to degree 4."""
_MOST_PRODUCTS = 200
_MISFIT = 1e-11
_ALLOWANCE = 1e-9
"""Added to each wall, whose largest coefficient is 1, for the points that rounding puts outside."""
_ROUNDING = 1e-9
"""Added to a bound, relative to the size of the terms that were summed."""


class Monomials:
    """The monomials in some variables up to a degree, lowest degree first."""

    def __init__(self, variables: int, degree: int) -> None:
        self.variables = variables
        choices = (
            choice
            for order in range(degree + 1)
            for choice in itertools.combinations_with_replacement(range(variables), order)
        )
        self.exponents = np.array([np.bincount(c, minlength=variables) for c in choices], np.int64)
        self._keys = self.exponents @ (degree + 1) ** np.arange(variables)
        self._order = np.argsort(self._keys)

    def count(self, degree: int) -> int:
        """How many have at most this degree."""
        return math.comb(self.variables + degree, degree)

    def at(self, points: Floats, degree: int) -> Floats:
        """Evaluate those up to a degree, with one row for each point."""
        return np.asarray((points[:, None] ** self.exponents[: self.count(degree)]).prod(axis=2))

    def products(self, first: int, second: int) -> Ints:
        """Number the product of each monomial up to one degree with each up to another."""
        keys = self._keys[: self.count(first), None] + self._keys[: self.count(second)]
        return np.asarray(self._order[np.searchsorted(self._keys, keys, sorter=self._order)])

    def squared(self, grams: Floats, degree: int) -> Floats:
        """The coefficients of ψ'Qψ for each matrix Q, where ψ has the monomials up to a degree."""
        found = np.zeros((self.count(2 * degree), len(grams)))
        np.add.at(found, self.products(degree, degree).ravel(), grams.reshape(len(grams), -1).T)
        return found.T


class Walls(NamedTuple):
    """Polynomials that are nonnegative in the region, and whose squares have one `order`."""

    order: int
    coefficients: Floats
    """One row a wall, up to degree 2·(the model's degree − order)."""


@dataclass(frozen=True)
class SemialgebraicRegion:
    """A region in the variables z in [−1, 1] that its equations leave free.

    A variable with levels is treated as continuous, and a condition or a cost that is not a
    polynomial is left out. Both only raise the bound.
    """

    region: Region
    free: Ints
    degree: int
    """That of the regressors."""

    @classmethod
    def of(cls, region: Region) -> "SemialgebraicRegion | None":
        """Returns None unless the regressors are polynomials, of which there are few enough."""
        degree = total_degrees(region)[region.rows].max()
        matters = (region.degrees[[*region.rows, *region.costs]] > 0).any(axis=0)
        matters |= region.linearly_constrained | region.nonlinearly_constrained
        free = np.setdiff1d(
            np.flatnonzero(matters & (region.high > region.low)), _pivots(region)[0]
        )
        if not 1 <= degree <= 4 or not len(free):
            return None
        if math.comb(len(free) + 2 * int(degree), len(free)) > _MOST_MOMENTS or len(free) > 30:
            return None
        found = cls(region, free, int(degree))
        return None if found.regressors is None else found

    @cached_property
    def monomials(self) -> Monomials:
        """Those that a sensitivity function can have."""
        return Monomials(len(self.free), 2 * self.degree)

    def coded(self, points: Floats) -> Floats:
        """Convert points to z."""
        return np.asarray((2 * (points - self.region.low) / self.region.spans - 1)[:, self.free])

    def _points(self, coded: Floats) -> Floats:
        region = self.region
        points = np.tile(region.low, (len(coded), 1))
        points[:, self.free] += (coded + 1) / 2 * region.spans[self.free]
        return solve_pivots(points, *_pivots(region))

    def _design(self, degree: int) -> tuple[Floats, Floats]:
        """Points at which to fit polynomials of a degree, and their monomials."""
        shape = (3 * self.monomials.count(degree), len(self.free))
        coded = np.cos(np.pi * np.random.default_rng(0).random(shape))
        return self._points(coded), self.monomials.at(coded, degree)

    def _fitted(self, nodes: Ints | list[int], degree: int) -> Floats | None:
        """The coefficients (monomials × nodes), or None if rounding hides them.

        The graph shows that the nodes have this degree, so the fit is exact.
        """
        points, basis = self._design(degree)
        values = self.region.graph.values(nodes, points)
        if not np.isfinite(values).all():
            return None
        coefficients = np.linalg.lstsq(basis, values)[0]
        misfit = np.abs(basis @ coefficients - values).max(axis=0)
        sizes = np.ptp(values, axis=0) + 1e-3 * np.abs(values).max(axis=0)
        return np.asarray(coefficients) if (misfit <= _MISFIT * sizes).all() else None

    @cached_property
    def regressors(self) -> Floats | None:
        """The matrix C with (f, 1) = ψ(z) @ C."""
        fitted = self._fitted(self.region.rows, self.degree)
        return None if fitted is None else np.column_stack([fitted, np.eye(len(fitted), 1)])

    @cached_property
    def costs(self) -> dict[int, Floats]:
        """The coefficients of each cost that is a polynomial, by its constraint's number."""
        degrees = total_degrees(self.region)
        found = {}
        for number, node in enumerate(self.region.costs.tolist()):
            if degrees[node] <= 2 * self.degree:
                fitted = self._fitted([node], int(degrees[node]))
                if fitted is not None:
                    found[number] = self._padded(fitted.T, 2 * self.degree)[0]
        return found

    def _padded(self, rows: Floats, degree: int) -> Floats:
        return np.pad(rows, ((0, 0), (0, self.monomials.count(degree) - rows.shape[1])))

    @cached_property
    def linear_walls(self) -> Floats:
        """The walls of degree 1: z ≥ −1, then z ≤ 1, then the conditions and the pivots' ranges."""
        region = self.region
        size = len(self.free)
        ends = np.column_stack([np.ones(2 * size), np.vstack([np.eye(size), -np.eye(size)])])
        pivots = _pivots(region)[0]
        unit = np.eye(region.size)[pivots]
        limits = np.append(-region.low[pivots], region.high[pivots])
        rows = np.vstack([region.inequalities, np.column_stack([np.vstack([-unit, unit]), limits])])
        corners = self._points(np.eye(size + 1, size, -1))
        slack = (rows[:, -1] + region.allowance(rows) - corners @ rows[:, :-1].T).T
        others = np.column_stack([slack[:, 0], slack[:, 1:] - slack[:, :1]])
        cuts = others[:, 0] < np.abs(others[:, 1:]).sum(axis=1)  # else it holds in the whole box
        return np.vstack([ends, _normalised(others[cuts])])

    @cached_property
    def walls(self) -> list[Walls]:
        """The wall 1, the products of two linear walls, and the curved walls.

        The linear walls themselves add nothing: in a box, each is a sum of such products.
        """
        size = len(self.free)
        linear = self.linear_walls
        first, second = np.triu_indices(len(linear), 1)
        opposite = (second == first + size) & (first < size)
        if len(linear) == 2 * size and self.region.nonlinearly_constrained.any():
            kept = opposite  # the curved walls matter more than the box's edges
        elif len(first) > _MOST_PRODUCTS:
            is_upper = np.isin(np.arange(len(linear)), np.arange(size, 2 * size))
            kept = opposite | ~(is_upper[first] | is_upper[second])
            kept &= opposite | (np.cumsum(kept) <= _MOST_PRODUCTS)
        else:
            kept = np.ones(len(first), dtype=bool)
        outer = linear[first[kept], :, None] * linear[second[kept], None]
        by_half_degree = {0: [np.ones((1, 1))], 1: [self.monomials.squared(outer, 1)]}
        degrees = total_degrees(self.region)
        for node in self.region.nonlinear_inequalities.tolist():
            if 0 < degrees[node] <= 2 * self.degree:
                fitted = self._fitted([node], int(degrees[node]))
                half = math.ceil(degrees[node] / 2)
                if fitted is not None and fitted.any():
                    wall = self._padded(_normalised(-fitted.T), 2 * half)
                    by_half_degree.setdefault(half, []).append(wall)
        return [Walls(self.degree - half, np.vstack(rows)) for half, rows in by_half_degree.items()]

    def weighted(self, walls: Walls, grams: Floats) -> Floats:
        """The coefficients of Σ (ψ'Q_jψ) w_j, for one matrix Q_j a wall."""
        terms = walls.coefficients.T @ self.monomials.squared(grams, walls.order)
        places = self.monomials.products(2 * (self.degree - walls.order), 2 * walls.order)
        count = self.monomials.count(2 * self.degree)
        return np.asarray(np.bincount(places.ravel(), terms.ravel(), count), dtype=float)

    @property
    def root_count(self) -> int:
        """How many numbers the `roots` of `maximum` has."""
        return sum(len(w.coefficients) * self.monomials.count(w.order) ** 2 for w in self.walls)

    def maximum(self, sensitivity: Floats, prices: Floats, roots: Floats) -> float:
        """Bound ‖(f, 1) @ sensitivity‖² − prices @ costs over the region from above.

        `roots` has, for each wall in turn, a square matrix R with σ = ‖ψ @ R‖². A cost that is not
        a polynomial cannot have a price.
        """
        assert self.regressors is not None
        if len(roots) != self.root_count or not self.costs.keys() >= set(np.flatnonzero(prices)):
            return np.inf
        loadings = self.regressors @ sensitivity
        terms = [self.monomials.squared((loadings @ loadings.T)[None], self.degree)[0]]
        terms += [-prices[number] * cost for number, cost in self.costs.items()]
        for walls in self.walls:
            size = self.monomials.count(walls.order)
            own, roots = np.split(roots, [len(walls.coefficients) * size**2])
            factors = own.reshape(-1, size, size)
            terms.append(self.weighted(walls, factors @ factors.mT))
        total = np.sum(terms, axis=0)
        # The regressors may be nearly dependent, and then their coefficients cancel in `loadings`.
        reach = np.linalg.norm(np.abs(self.regressors).sum(axis=0) @ np.abs(sensitivity))
        rounding = _ROUNDING * np.abs(terms).sum()
        rounding += 100 * _MISFIT * reach * np.linalg.norm(np.abs(loadings).sum(axis=0))
        return float(np.fmin(total[0] + np.abs(total[1:]).sum() + rounding, np.inf))


def total_degrees(region: Region) -> Floats:
    """Each node's degree in all the factors together."""
    return region.graph.degrees(np.ones((1, region.size), dtype=bool))[:, 0]


def _pivots(region: Region) -> tuple[Ints, Floats]:
    return region.pivots(np.argsort(-(region.high - region.low), kind="stable"))


def _normalised(walls: Floats) -> Floats:
    scaled = walls / np.abs(walls).max(axis=1, keepdims=True, initial=1e-300)
    scaled[:, 0] += _ALLOWANCE
    return np.asarray(scaled)
