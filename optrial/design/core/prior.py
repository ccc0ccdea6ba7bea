"""A criterion that is a mean over the nodes of a prior, with several rows for each run."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optrial import limits
from optrial.design.core.problem import NEARLY
from optrial.design.core.space import Layout
from optrial.numerics.linalg import Floats, Ints

_BATCH = 256
"""Each such batch of Sobol points is spread evenly too."""
_SINGULAR = 1e-9
"""A whitened design is singular if a pivot of its triangular root is below this."""


def covariance_roots(rows: Floats) -> Floats | None:
    """For rows (runs × nodes × responses × m), triangular R with Σ = RR' at each node."""
    flat = rows.transpose(1, 0, 2, 3).reshape(rows.shape[1], -1, rows.shape[3])
    if flat.shape[1] < flat.shape[2] or not np.isfinite(flat).all():
        return None
    reduced = np.linalg.qr(flat, mode="r")
    return (
        np.asarray(np.linalg.inv(reduced)) if np.diagonal(reduced, axis1=1, axis2=2).all() else None
    )


def node_values(roots: Floats, targets: Floats, starts: Ints) -> Floats:
    """At each node: log det Σ without targets, else the largest summed variance of their blocks."""
    if not targets.shape[1]:
        return np.asarray(2 * np.log(np.abs(np.diagonal(roots, axis1=1, axis2=2))).sum(axis=1))
    return np.asarray(
        np.add.reduceat(((targets @ roots) ** 2).sum(axis=2), starts[:-1], axis=1).max(axis=1)
    )


def outer_products(rows: Floats) -> Floats:
    """Each point's information at each node: points × nodes × m × m."""
    return np.asarray(rows.mT @ rows)


@dataclass(frozen=True)
class StackedLayout(Layout):
    """M_s = Σ over runs and responses of ff' at node s. Of `problem`, only the runs, the
    constraints and the criterion's form count."""

    nodes: Floats
    weights: Floats
    whiteners: Floats
    """At each node, coordinates in which an average run has information I."""
    targets: Floats
    """The criterion's rows at each node; none for D."""
    fixed_rows: Floats
    table: Floats | None
    """For a list, the candidates' rows."""
    rule: tuple[Floats, Floats, Floats, Floats]
    """Points and masses for the mean prediction variance, then for criterion I."""

    def coarse(self, turn: int) -> "StackedLayout":
        """With one batch of the nodes, if they are many."""
        if len(self.nodes) < 2 * _BATCH:
            return self
        first = turn * _BATCH % len(self.nodes)
        own = slice(first, first + _BATCH)
        return replace(
            self,
            nodes=self.nodes[own],
            weights=self.weights[own] / self.weights[own].sum(),
            whiteners=self.whiteners[own],
            targets=self.targets[own],
            fixed_rows=self.fixed_rows[:, own],
            table=None if self.table is None else self.table[:, own],
        )

    def rows_at(self, points: Floats) -> Floats:
        """Points × nodes × responses × m."""
        if self.table is not None:
            return self.table[points[:, 0].astype(np.int64)]
        return self.region.stacked(points, self.nodes).reshape(
            len(points), *self.fixed_rows.shape[1:]
        )

    def white_rows(self, points: Floats) -> Floats:
        return np.asarray(self.rows_at(points) @ self.whiteners)

    @cached_property
    def white_targets(self) -> Floats:
        return np.asarray(self.targets @ self.whiteners)

    @cached_property
    def fixed_information(self) -> Floats:
        return np.asarray(outer_products(self.fixed_rows @ self.whiteners).sum(axis=0))

    @cached_property
    def shift(self) -> float:
        """What to add to a whitened value."""
        logarithmic = self.problem.criterion.logarithmic
        return (
            float(2 * self.weights @ np.linalg.slogdet(self.whiteners)[1]) if logarithmic else 0.0
        )

    @cached_property
    def budgets(self) -> tuple[Floats, Floats]:
        """The most that the costs may sum to, and by how much they may exceed it."""
        rules = self.problem.on_counts
        scales = [max(r.scale, abs(r.most), np.abs(r.coefficients).max()) for r in rules]
        return np.array([rule.most for rule in rules]), limits.FEASIBLE * np.array(scales)

    def costs_at(self, points: Floats) -> Floats:
        return self.region.tape.values(self.region.costs, points)

    def value_of(self, rows: Floats, costs: Floats, leeway: float = NEARLY) -> float:
        roots = covariance_roots(np.concatenate([self.fixed_rows, rows]) @ self.whiteners)
        most, allowed = self.budgets
        if (
            roots is None
            or np.abs(roots).max() * _SINGULAR > leeway
            or (costs.sum(axis=0) > most + leeway * allowed).any()
        ):
            return np.inf
        return (
            float(
                self.weights @ node_values(roots, self.white_targets, self.problem.criterion.starts)
            )
            + self.shift
        )

    def value(self, design: Floats | None, leeway: float = NEARLY) -> float:
        if design is None or not self.region.contains(design).all() or self.crowded(design):
            return np.inf
        return self.value_of(self.rows_at(design), self.costs_at(design), leeway)

    def loss(self, rows: Floats) -> tuple[float, Floats]:
        size = self.problem.parameters
        white = rows @ self.whiteners
        roots = covariance_roots(np.concatenate([self.fixed_rows @ self.whiteners, white]))
        if roots is None:
            raise np.linalg.LinAlgError
        loss = float(
            self.weights @ node_values(roots, self.white_targets, self.problem.criterion.starts)
        )
        if not self.problem.criterion.logarithmic:
            roots = roots @ (self.white_targets @ roots).mT * np.sqrt(size / loss)
            loss = size * np.log(loss)
        return loss, -2 * self.weights[:, None, None] * (
            white @ roots @ (self.whiteners @ roots).mT
        )
