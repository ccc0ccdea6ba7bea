"""The optimal approximate Bayesian design, for many branches of a tree at once.

The weights follow the multiplicative algorithm (Silvey, Titterington and Torsney 1978), on the
prior mean of the sensitivity function. Every step gives a valid bound by the equivalence theorem.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optrial import limits
from optrial.design.core.certificate.equivalence import equivalence_bound
from optrial.design.core.certificate.prior import PriorCertificate
from optrial.design.core.points import rows_at
from optrial.design.core.prior import outer_products
from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.runtime.monitor import Monitor

_RIDGE = 1e-9


@dataclass
class Branches:
    """Nodes of a tree, one to a row: limits on the counts, and the state of each relaxation.

    `shares` weigh the criterion's blocks, and `prices` are the constraints' Lagrange multipliers.
    """

    low: Floats
    high: Floats
    weights: Floats
    shares: Floats
    prices: Floats
    bounds: Floats
    origins: Ints
    """A label that a branch passes on to its halves."""

    def rows(self, chosen: Ints | Bools | slice) -> "Branches":
        """Select some of the branches."""
        return Branches(*(part[chosen] for part in vars(self).values()))

    def joined(self, other: "Branches") -> "Branches":
        """These branches followed by the others."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Branches(*map(np.concatenate, pairs))


class DualBounds(NamedTuple):
    """The parts of each branch's bound: S at each node, and `equivalence_bound`'s level
    and total."""

    covariances: Floats
    level: Floats
    total: Floats
    net: Floats
    """Each point's score, less its priced costs."""
    marginal: Floats
    """The least net score that the best filling uses."""


def best_filling(scores: Floats, branches: Branches, runs: int) -> tuple[Floats, Floats]:
    """Maximise scores @ counts in each branch. Also returns the least score at which a run is
    added."""
    order = np.argsort(-scores, axis=1)
    ranked, room = (
        np.take_along_axis(part, order, axis=1) for part in (scores, branches.high - branches.low)
    )
    left = runs - branches.low.sum(axis=1, keepdims=True)
    added = np.diff(np.minimum(np.cumsum(room, axis=1), left), prepend=0, axis=1)
    total = (scores * branches.low).sum(axis=1) + (ranked * added).sum(axis=1)
    return total, np.where(added > 0, ranked, np.inf).min(axis=1)


class Relaxation:
    """The problem with weights in place of counts, on a list of points and in whitened values."""

    def __init__(self, problem: DesignProblem, points: Floats) -> None:
        prior = problem.prior
        self.problem = problem
        self.runs = problem.runs
        self.size = problem.parameters
        self.outer = outer_products(rows_at(problem, points) @ prior.whiteners).reshape(
            len(points), -1
        )
        self.logarithmic = problem.criterion.logarithmic
        starts = problem.criterion.starts
        if not self.logarithmic:
            self.forms = np.add.reduceat(
                outer_products(prior.white_targets[:, :, None]), starts[:-1], axis=1
            )
        costs = problem.space.costs_at(points)
        most, allowed = problem.budgets
        self.scales = np.ptp(costs, axis=0) + 1e-9 * np.abs(costs).max(axis=0) + 1e-300
        self.costs = costs / self.scales
        self.most = (most + 2 * allowed) / self.scales
        longest = np.trace(
            self.outer.reshape(len(points), -1, self.size, self.size), axis1=2, axis2=3
        ).max(axis=0)
        self.max_trace = self.runs * longest + np.trace(prior.fixed_information, axis1=1, axis2=2)

    def whole(self, upper: Floats, weights: Floats) -> Branches:
        """Build the single branch that holds every design, starting at these weights."""
        terms = self.problem.criterion.size
        rules = len(self.most)
        return Branches(
            low=0 * upper[None],
            high=upper[None],
            weights=weights[None],
            shares=np.full((1, terms), 1 / terms),
            prices=np.zeros((1, rules)),
            bounds=np.full(1, -np.inf),
            origins=np.zeros(1, dtype=np.int64),
        )

    def step(self, branches: Branches) -> DualBounds:
        """Take one step: raise the branches' bounds, and update their weights and multipliers."""
        problem = self.problem
        prior = problem.prior
        weights = branches.weights
        for _ in range(4):
            weights = np.clip(
                weights, np.maximum(branches.low, 1e-12 * branches.high), branches.high
            )
            inner = weights * ((weights > branches.low) & (weights < branches.high))
            short = (self.runs - weights.sum(axis=1)) / (inner.sum(axis=1) + 1e-9)
            weights = weights + inner * np.clip(short, -0.9, 9.0)[:, None]
        information = (weights @ self.outer).reshape(len(weights), -1, self.size, self.size)
        covariances = np.linalg.inv(
            information + prior.fixed_information + _RIDGE * np.eye(self.size)
        )
        covariances = (covariances + covariances.mT) / 2
        traces = np.trace(covariances, axis1=2, axis2=3)
        rounding = 4 * limits.ROUNDING * self.size**2
        if self.logarithmic:
            levels = np.linalg.slogdet(covariances)[1] - rounding * traces * self.max_trace
            sensitivities = covariances
            sizes = traces
        else:
            form = np.einsum("bk,skij->bsij", branches.shares, self.forms)
            reach = traces * np.trace(form, axis1=2, axis2=3)
            levels = (form * covariances).sum(axis=(2, 3)) - rounding * reach
            sensitivities = covariances @ form @ covariances
            sizes = reach * traces
        sensitivities = sensitivities * prior.weights[:, None, None]
        scores = sensitivities.reshape(len(weights), -1) @ self.outer.T
        net = scores - branches.prices @ self.costs.T
        total, marginal = best_filling(net, branches, self.runs)
        total += (sensitivities * prior.fixed_information).sum(
            axis=(1, 2, 3)
        ) + branches.prices @ self.most
        total += rounding * (sizes * self.max_trace) @ prior.weights
        found = DualBounds(covariances, levels @ prior.weights, total, net, marginal)
        branches.bounds = np.fmax(branches.bounds, equivalence_bound(problem, found.level, total))
        usual = (weights * scores).sum(axis=1, keepdims=True) / self.runs + 1e-300
        free = weights * (branches.high > branches.low)
        middle = (free * net).sum(axis=1, keepdims=True) / (
            free.sum(axis=1, keepdims=True) + 1e-300
        )
        power = 1.0 if self.logarithmic else 0.5
        # Clipped before the division, since a branch without information has no usual score.
        growth = 1 + np.clip(net - middle, -0.8 * usual, 4 * usual) / usual
        branches.weights = weights * growth**power
        branches.prices = np.maximum(
            branches.prices + 0.5 * usual * (weights @ self.costs - self.most) / self.runs, 0
        )
        if branches.shares.shape[1] > 1:
            terms = np.einsum("bsij,skij->bk", covariances, self.forms)
            shares = np.maximum(
                branches.shares * (terms / terms.max(axis=1, keepdims=True)) ** 0.5, 1e-9
            )
            branches.shares = shares / shares.sum(axis=1, keepdims=True)
        return found

    def certificate(
        self, upper: Floats, weights: Floats, steps: int, monitor: Monitor
    ) -> PriorCertificate:
        """Take up to `steps` steps, and return the best one's certificate. It has no
        ceiling yet. It ends once fifty steps have gained less than 0.03% of efficiency."""
        branches = self.whole(upper, weights)
        problem = self.problem
        highest = -np.inf
        reached: list[float] = []
        enough = 3e-4 * (problem.parameters if self.logarithmic else 1)
        for step in range(steps):
            shares = branches.shares[0]
            prices = branches.prices[0]
            covariances = self.step(branches).covariances[0]
            if not step or branches.bounds[0] > highest:
                best = (covariances, shares, prices / self.scales)
                highest = branches.bounds[0]
            reached.append(highest)
            stalled = step > 60 and problem.criterion.excess(highest, reached[-50]) < enough
            if monitor.expired or stalled:
                break
        sizes, axes = np.linalg.eigh(best[0])
        halves = axes * np.sqrt(np.maximum(sizes, 1e-18 * sizes.max()))[:, None]
        return PriorCertificate(np.asarray(np.linalg.qr(halves.mT, mode="r")).mT, best[1], best[2])
