"""A prior on the parameters, for Bayesian and multiresponse designs.

The criterion is its prior mean (Chaloner and Verdinelli 1995, Bayesian experimental design: a
review, Statistical Science 10), taken over quadrature nodes. At node s the information is
M_s = Σ ff' over the runs and the responses. Guessed parameters are a prior with one node.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optrial.numerics.linalg import Floats, Ints

_BATCH = 256
"""Each such batch of Sobol points is spread evenly too."""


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
    """Each point's information matrix at each node: points × nodes × m × m."""
    return np.asarray(rows.mT @ rows)


@dataclass(frozen=True)
class DiscretePrior:
    """The quadrature nodes of a prior, and the parts of the problem that differ between them."""

    nodes: Floats
    """Values of the parameters, one node a row."""
    weights: Floats
    whiteners: Floats
    """At each node, coordinates in which an average run has information I."""
    targets: Floats
    """The criterion's rows at each node; none for D."""
    fixed_rows: Floats
    """The model rows of the runs already made: runs × nodes × responses × m."""
    table: Floats | None
    """For a list, the candidates' rows, laid out alike."""
    rule: tuple[Floats, Floats, Floats, Floats]
    """Points and masses for the mean prediction variance, then for criterion I."""

    def batch(self, turn: int) -> "DiscretePrior":
        """One batch of the nodes if they are many, which is quicker to search with; else itself."""
        if len(self.nodes) < 2 * _BATCH:
            return self
        first = turn * _BATCH % len(self.nodes)
        kept = slice(first, first + _BATCH)
        return replace(
            self,
            nodes=self.nodes[kept],
            weights=self.weights[kept] / self.weights[kept].sum(),
            whiteners=self.whiteners[kept],
            targets=self.targets[kept],
            fixed_rows=self.fixed_rows[:, kept],
            table=None if self.table is None else self.table[:, kept],
        )

    @property
    def responses(self) -> int:
        """How many responses each run has."""
        return int(self.fixed_rows.shape[2])

    @cached_property
    def white_targets(self) -> Floats:
        """The criterion's rows at each node, in that node's whitened coordinates."""
        return np.asarray(self.targets @ self.whiteners)

    @cached_property
    def fixed_information(self) -> Floats:
        """The whitened information of the runs already made, at each node."""
        return np.asarray(outer_products(self.fixed_rows @ self.whiteners).sum(axis=0))

    @cached_property
    def shift(self) -> float:
        """What to add to a whitened value to get it in the user's units."""
        if self.targets.shape[1]:
            return 0.0
        return float(2 * self.weights @ np.linalg.slogdet(self.whiteners)[1])

    def covariance_roots(self, rows: Floats) -> Floats | None:
        """Roots of the whitened Σ at each node, for new runs with these rows; None if singular."""
        return covariance_roots(np.concatenate([self.fixed_rows, rows]) @ self.whiteners)

    def mean_value(self, roots: Floats, starts: Ints) -> float:
        """The prior mean of the whitened criterion, whose blocks begin at `starts`."""
        return float(self.weights @ node_values(roots, self.white_targets, starts))
