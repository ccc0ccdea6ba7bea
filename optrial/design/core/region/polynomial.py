"""Regressors as polynomials on a box, which gives means and maxima in any number of variables.

A numeric variable is coded to z in [−1, 1]. A variable with L levels in which the model is not a
polynomial of low degree is *cyclic*: its levels are the L-th roots of unity, so that z^L = 1.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from optrial import limits
from optrial.design.core.region.points import crossed
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints

Numbers = NDArray[Any]
"""Real, or complex if a variable has more than two cyclic levels."""
_MOST_MONOMIALS = 700


@dataclass(frozen=True)
class Expansion:
    """The regressors in monomials: (f, 1) = ψ(z) @ coefficients, with ψ_a = Π z_j ** exponents[a,
    j]."""

    region: Region
    orders: Ints
    """For each variable, L if it is cyclic, and otherwise 0."""
    exponents: Ints
    coefficients: Numbers

    def coded(self, variable: int, settings: Floats) -> Numbers:
        """Convert a variable's settings to z: in [−1, 1], or roots of unity if it is cyclic."""
        region = self.region
        order = self.orders[variable]
        if not order:
            return np.asarray(2 * (settings - region.low[variable]) / region.spans[variable] - 1)
        roots = np.exp(2j * np.pi * np.searchsorted(region.levels[variable], settings) / order)
        return np.asarray(roots.real if order <= 2 else roots)

    def monomials(self, points: Floats) -> Numbers:
        """Evaluate ψ at these points, with one row for each point."""
        found = np.ones((len(points), len(self.exponents)), dtype=self.coefficients.dtype)
        for variable, powers in enumerate(self.exponents.T):
            if powers.any():
                coded = self.coded(variable, points[:, variable])[:, None]
                found[:, powers > 0] *= coded ** powers[powers > 0]
        return found

    @cached_property
    def _products(self) -> tuple[Ints, Ints]:
        """The exponents of the distinct products conj(ψ_a) ψ_b, and which of them each
        pair gives."""
        exponents = self.exponents.astype(np.int8)
        cyclic = self.orders > 0
        pairs = exponents[None] + exponents[:, None] * np.where(cyclic, -1, 1).astype(np.int8)
        pairs %= np.where(cyclic, self.orders, 127).astype(np.int8)
        flat = np.ascontiguousarray(pairs.reshape(-1, len(cyclic)))
        keys = flat.view(np.dtype((np.void, len(cyclic)))).ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return flat[first].astype(np.int64), which.reshape(len(exponents), len(exponents))

    @cached_property
    def mirrored(self) -> Floats:
        """A matrix with 1 for each pair of monomials whose product no sign change or cyclic shift
        alters."""
        products, which = self._products
        kept = np.where(self.orders > 0, products == 0, products % 2 == 0).all(axis=1)
        return np.asarray(1.0 * kept[which])

    def mean_rows(self) -> Floats:
        """Compute rows whose Gram matrix is the moment matrix, the mean of ff' over the box."""
        products, which = self._products
        means = np.ones(len(products))
        for variable, powers in enumerate(products.T):
            if self.orders[variable]:
                means *= powers == 0
            elif len(levels := self.region.levels[variable]):
                coded = self.coded(variable, levels).real[:, None]
                means *= (coded ** np.arange(powers.max() + 1)).mean(axis=0)[powers]
            else:
                means *= (powers % 2 == 0) / (powers + 1)
        sizes, axes = np.linalg.eigh(means[which])
        rows = (axes * np.sqrt(np.maximum(sizes, 0))).T @ self.coefficients[:, :-1]
        return np.vstack([rows.real, rows.imag])

    def maximum(self, sensitivity: Floats) -> float:
        """Bound the sensitivity function ‖(f, 1) @ sensitivity‖² over the box from above.

        The terms in one variable alone are maximised together, and every other term by itself.
        """
        products, which = self._products
        loadings = self.coefficients @ sensitivity
        form = (loadings.conj() @ loadings.T).ravel()
        terms = np.bincount(which.ravel(), form.real) + 1j * np.bincount(which.ravel(), form.imag)
        width = (products > 0).sum(axis=1)
        squares = np.where(self.orders > 0, products == 0, products % 2 == 0).all(axis=1)
        total = terms.real[width == 0].sum()
        total += np.where(squares, np.maximum(terms.real, 0), np.abs(terms))[width > 1].sum()
        for variable, powers in enumerate(products.T):
            if (alone := (width == 1) & (powers > 0)).any():
                series = np.zeros(powers[alone].max() + 1, dtype=complex)
                series[powers[alone]] = terms[alone]
                total += polynomial.polyval(self._peaks(variable, series.real), series).real.max()
        reach = np.linalg.norm(np.abs(self.coefficients).sum(axis=0) @ np.abs(sensitivity))
        rounding = 8 * limits.ROUNDING * reach * 2.0 ** self.exponents.max(initial=1)
        return float((np.sqrt(max(total, 0.0)) + rounding) ** 2)

    def _peaks(self, variable: int, series: Floats) -> Numbers:
        """The values of z at which a polynomial in one variable can be largest."""
        if len(levels := self.region.levels[variable]):
            return self.coded(variable, levels)
        slope = polynomial.polytrim(polynomial.polyder(series), 1e-14 * np.abs(series).max())
        return np.append(np.clip(polynomial.polyroots(slope).real, -1, 1), [-1.0, 1.0])


def expansion(region: Region) -> Expansion | None:
    """Expand the regressors in monomials, by interpolating each in the variables that it uses.

    Returns None unless they are polynomials with few terms.
    """
    degrees = region.degrees[region.rows]
    counts = np.array(list(map(len, region.levels)))
    orders = np.where(degrees.max(axis=0) >= np.where(counts == 2, 1, counts), counts, 0)
    sizes = np.where(degrees > 0, np.where(orders > 0, orders, degrees + 1), 1)
    if (
        sizes.prod(axis=1).max() > 20_000
        or sizes.max() > 50
        or sizes[:, orders == 0].max(initial=0) > 9
    ):
        return None
    empty = Expansion(region, orders, np.zeros((0, region.size), dtype=np.int64), np.zeros((0, 0)))
    dtype = complex if (orders > 2).any() else float
    constant = (0,) * region.size
    found = {constant: np.eye(len(sizes) + 1, dtype=dtype)[-1]}
    grids = [_nodes(empty, row_sizes.astype(int)) for row_sizes in sizes]
    for column, parts in enumerate(grids):
        points = crossed(region, parts)
        table = region.graph.values([region.rows[column]], points).astype(dtype)
        table = table.reshape([len(nodes) for _, nodes in parts] or [1])
        for axis, ((variable,), nodes) in enumerate(parts):
            powers = empty.coded(variable, nodes) ** np.arange(len(nodes))
            table = np.moveaxis(np.tensordot(np.linalg.inv(powers), table, (1, axis)), 0, axis)
        if not np.isfinite(table).all():
            return None
        for place in itertools.product(*map(range, table.shape)):
            if abs(table[place]) > limits.ROUNDING * np.abs(table).max():
                exponents = list(constant)
                for ((variable,), _), power in zip(parts, place, strict=False):
                    exponents[variable] = power
                row = found.setdefault(tuple(exponents), np.zeros(len(sizes) + 1, dtype=dtype))
                row[column] = table[place]
        if len(found) > _MOST_MONOMIALS:
            return None
    return Expansion(region, orders, np.array(list(found)), np.array(list(found.values())))


def _nodes(basis: Expansion, sizes: Ints) -> list[tuple[Ints, Floats]]:
    """The points at which to interpolate in each variable: Chebyshev's, or the cyclic levels."""
    region = basis.region
    parts = []
    for variable in np.flatnonzero(sizes > 1):
        shares = (1 - np.cos(np.linspace(0, np.pi, sizes[variable]))) / 2
        nodes = region.low[variable] + region.spans[variable] * shares
        nodes = region.levels[variable] if basis.orders[variable] else nodes
        parts.append((np.array([variable]), nodes[:, None]))
    return parts
