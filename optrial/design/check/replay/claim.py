"""What a proof claims: that no design meets the constraints and is better than the bound."""

import numpy as np

from optrial import limits
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.errors import confirm
from optrial.numerics.linalg import Bools, Floats

SLACK = 3e-7
"""How far below the search's bound the claim lies: absolute for D, else relative. It covers the
differences between the search's rounding and the replay's."""


def square_root(rows: Floats) -> Floats:
    """Compute triangular R with R'R = X'X for X = `rows`. QR keeps digits that X'X would lose."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


class Claim:
    """The claim that no design meets every constraint and keeps each term below its target.

    A term is log det Σ, or tr BΣB' for one block B of the criterion or of a limit. Everything is in
    coordinates in which an average run has information I. An infinite `bound` claims that every
    design which meets the constraints is singular.
    """

    def __init__(self, problem: DesignProblem, bound: float) -> None:
        confirm(bound > -np.inf, "the proof's bound is not a number")
        self.problem = white = problem.whitened
        size = white.parameters
        criterion = white.criterion
        self.singular_trace = CLEARLY * white.singular_trace
        if bound == np.inf:
            target = criterion.value(np.eye(size) * np.sqrt(self.singular_trace))
        else:
            target = bound - white.shift - SLACK * (1.0 if criterion.logarithmic else bound)
        self.tolerance = CLEARLY * white.tolerance
        caps = [target, *(limit.most + self.tolerance * limit.scale for limit in white.limits)]
        self.criteria = [criterion, *(limit.criterion for limit in white.limits)]
        self.targets = np.repeat(caps, [each.size for each in self.criteria])

        heights = np.concatenate([np.diff(each.starts) for each in self.criteria])
        self.is_determinant = heights == 0
        self.scales = np.where(self.is_determinant, 1.0, np.abs(self.targets))
        """A term's weight times this has no units."""
        self.blocks = np.vstack([each.rows for each in self.criteria])
        self.term_of_row = np.repeat(np.arange(len(heights)), heights)
        self.fixed_root = square_root(np.vstack([white.fixed, np.zeros((size, size))]))
        longest = (white.regressors**2).sum(axis=1).max(initial=0.0, where=white.upper > 0)
        self.max_trace = white.runs * longest + (self.fixed_root**2).sum()

        # The counts have a fixed sum, so each constraint on them can be moved to costs in [0, 1].
        rules = white.on_counts
        costs = np.array([rule.coefficients for rule in rules]).reshape(-1, white.candidates)
        most = np.array([rule.most + CLEARLY * limits.FEASIBLE * rule.scale for rule in rules])
        lowest = costs.min(axis=1)
        spread = np.ptp(costs, axis=1)
        spread[spread == 0] = 1.0
        self.costs = (costs - lowest[:, None]) / spread[:, None]
        self.budgets = (most - lowest * white.runs) / spread

    def is_better(self, rows: Floats) -> Bools:
        """Whether each design refutes the claim. It must already meet the constraints on counts.

        `rows` is designs × any × m, and a design's information is M = X'X for its slice X.
        """
        roots = square_root(rows)
        size = rows.shape[2]
        pivots = np.diagonal(roots, axis1=1, axis2=2) ** 2
        better = pivots.min(axis=1) * self.singular_trace > 1
        roots = np.linalg.inv(roots[better])  # Σ = root root'
        terms = np.outer(-np.log(pivots[better]).sum(axis=1), self.is_determinant)
        if len(self.blocks):
            variances = ((self.blocks @ roots) ** 2).sum(axis=2)
            firsts = np.flatnonzero(np.diff(self.term_of_row, prepend=-1))
            terms[:, ~self.is_determinant] = np.add.reduceat(variances, firsts, axis=1)
        holds = (terms < self.targets).all(axis=1)
        holds &= (roots**2).sum(axis=(1, 2)) < self.singular_trace
        for rule in self.problem.on_covariance:
            form = roots[holds].mT @ rule.coefficients @ roots[holds]
            allowed = self.tolerance * (abs(rule.most) + np.linalg.norm(form, axis=(1, 2)))
            holds[holds] = form[:, range(size), range(size)].sum(axis=1) <= rule.most + allowed
        better[better] = holds
        return np.asarray(better)
