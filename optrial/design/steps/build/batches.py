"""What a batch may use of the constraints, which hold for the whole study.

A batch's share is in proportion to its runs. That may be too little to estimate the model, and
several shares may contradict each other, or leave the later runs no way to finish. A small integer
program then finds the nearest shares that do not.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike

from optrial.design.core.problem import DesignProblem, Inequality
from optrial.errors import Warn, listing
from optrial.numerics.linalg import Bools, Floats, Ints, dependent_columns, whitener

_MOST_CANDIDATES = 1500
_MOST_ROUNDS = 30
_MOST_NODES = 2000
"""It limits the work without a clock, so that the shares are the same on every machine."""
_IN_SPAN = 1e-7


class Budget(NamedTuple):
    """One side of a constraint, with what the fixed runs have left of it."""

    rule: Inequality
    whole: bool
    """Whether it counts runs."""
    exact: bool
    """Whether it is a sum that must come out exactly, whose share no batch need hit."""


def batch_shares(
    problem: DesignProblem,
    budgets: list[Budget],
    later: int,
    rows: Floats | None,
    complete: bool,
    warn: Warn,
) -> tuple[Inequality, ...]:
    """The constraints on the batch of `problem`, which `later` runs will follow.

    Args:
        problem: The batch's problem. Its `upper` has the room for the later runs too.
        budgets: The constraints on all the runs that are still to come.
        later: How many of those come after this batch.
        rows: The candidates' and then the fixed runs' regressors, whose rank the batch must
            reach; None if one row a run does not describe the model.
        complete: Whether the candidates are the whole region.
        warn: Is told if a share was changed.
    """
    shares = np.array([_proportional(budget, problem.runs, later) for budget in budgets])
    program = _Program(problem, budgets, later, shares, complete)
    allowed = program.nearest_shares(rows)
    if allowed is None:
        allowed = shares
        warn(
            "No way was found to finish the study within `design.constraints`, so a later batch"
            " may be impossible. Run the spec without `batch` to see."
        )
    if raised := [b.rule.name for b, more in zip(budgets, allowed > shares, strict=True) if more]:
        warn(
            f"This batch takes more than its share of {listing(raised)}, since it could not"
            " otherwise estimate the model and meet the constraints. The later runs make up for it."
        )
    return tuple(
        replace(budget.rule, name=f"{budget.rule.name}, in this `batch`'s share", most=float(most))
        for budget, most in zip(budgets, allowed, strict=True)
    )


def _proportional(budget: Budget, new: int, later: int) -> float:
    if budget.exact:
        return float(budget.rule.most - later * budget.rule.coefficients.min())
    share = budget.rule.most * new / (new + later)
    return float(np.ceil(share - 1e-9)) if budget.whole else share


class _Program:
    """Its variables are the batch's counts d, the later counts e, and how far each share is raised
    and lowered. With costs A, it asks for Ad ≤ share and A(d + e) ≤ what is left."""

    def __init__(
        self,
        problem: DesignProblem,
        budgets: list[Budget],
        later: int,
        shares: Floats,
        complete: bool,
    ) -> None:
        costs = np.array([budget.rule.coefficients for budget in budgets])
        self.problem = problem
        self.later = later
        self.shares = shares
        self.chosen = _some_candidates(costs, problem.upper, problem.runs + later)
        self.listed = complete
        self.costs = costs[:, self.chosen]
        self.left = np.array([budget.rule.most for budget in budgets])
        self.whole = np.array([budget.whole for budget in budgets])
        self.exact = np.array([budget.exact for budget in budgets])
        largest = np.abs(self.costs).max(axis=1, initial=1e-300)
        self.units = np.where(
            self.whole, 1.0, np.minimum(largest, np.abs(self.left) + largest / 1e6)
        )
        # One constraint's share always leaves the later runs enough.
        alone = (np.abs(self.costs) == np.abs(self.costs[0])).all()
        self.reserved = ~self.exact & (not alone)

    def nearest_shares(self, rows: Floats | None) -> Floats | None:
        """None if no design was found for the whole study.

        The rank is no linear constraint. It is imposed by cuts, as for a matroid's bases (Edmonds
        1971): a batch needs as many runs outside a subspace as that subspace lacks dimensions.
        """
        spans = None if rows is None or dependent_columns(rows) else _Spans(self, rows)
        cuts = [] if spans is None else [cut for cost in self.costs for cut in spans.cuts(cost)]
        for _ in range(_MOST_ROUNDS):
            if (solution := self._solved(cuts)) is None:
                return None
            counts, allowed = solution
            if spans is None:
                break
            fresh = spans.cuts(np.where(counts > 0, 0.0, 1.0))
            if not (broken := [cut for cut in fresh if counts[cut[0]].sum() < cut[1]]):
                break
            cuts += broken
        return allowed

    def _solved(self, cuts: list[tuple[Bools, int]]) -> tuple[Floats, Floats] | None:
        """The batch's counts, and the shares."""
        rules, count = self.costs.shape
        costs = self.costs / self.units[:, None]
        shares = self.shares / self.units
        left = self.left / self.units
        each = scipy.sparse.eye_array(count)
        replicates = scipy.sparse.hstack([each, each, scipy.sparse.csr_array((count, 2 * rules))])
        change = np.hstack([np.eye(rules), -np.eye(rules)])
        ones = np.ones((1, count))
        outside = np.array([cut[0] for cut in cuts], dtype=float).reshape(-1, count)
        needed = np.array([cut[1] for cut in cuts])
        reserved = self.reserved
        neither = np.zeros((1, count))
        no_change = np.zeros((1, 2 * rules))

        def constraint(
            batch: Floats, later: Floats, changes: Floats, least: ArrayLike, most: ArrayLike
        ) -> scipy.optimize.LinearConstraint:
            height = max(len(batch), len(later)) if len(batch) and len(later) else 0
            parts = (
                np.broadcast_to(part, (height, part.shape[1])) for part in (batch, later, changes)
            )
            return scipy.optimize.LinearConstraint(np.hstack(list(parts)), least, most)

        constraints = [
            constraint(ones, neither, no_change, self.problem.runs, self.problem.runs),
            constraint(neither, ones, no_change, self.later, self.later),
            constraint(costs, neither, -change, -np.inf, shares),
            constraint(costs, costs, no_change, -np.inf, left),
            constraint(
                neither, costs[reserved], change[reserved], -np.inf, (left - shares)[reserved]
            ),
            constraint(outside, neither, no_change, needed, np.inf),
            scipy.optimize.LinearConstraint(replicates, 0, self.problem.upper[self.chosen]),
        ]
        # Between the points of a sample lie others, so their counts need not be whole.
        whole = np.concatenate([np.full(2 * count, self.listed), self.whole, self.whole])
        found = scipy.optimize.milp(
            np.concatenate([np.zeros(2 * count), np.full(rules, 2.0), np.ones(rules)]),
            constraints=constraints,
            integrality=whole,
            options={"node_limit": _MOST_NODES},
        )
        if found.x is None:
            return None
        values = np.where(whole, np.round(found.x), found.x)
        changes = change @ values[2 * count :]
        allowed = self.shares + np.where(np.abs(changes) > 1e-6, changes, 0.0) * self.units
        counts = np.round(values[:count], 6)
        spent = self.costs @ values[:count]
        return counts, np.where(allowed == self.shares, allowed, np.maximum(allowed, spent))


def _some_candidates(costs: Floats, upper: Ints, runs: int) -> Ints:
    """Of those with room: all, or else the cheapest under each constraint and some at random."""
    usable = np.flatnonzero(upper > 0)
    if len(usable) <= _MOST_CANDIDATES:
        return usable
    usable = np.random.default_rng(0).permutation(usable)
    count = max(100, -(-runs // upper[usable].min()))
    cheapest = [usable[np.argsort(cost[usable], kind="stable")[:count]] for cost in costs]
    return np.unique(np.concatenate([usable[: max(_MOST_CANDIDATES // 2, count)], *cheapest]))


class _Spans:
    """The subspaces that the fixed runs and some candidates span."""

    def __init__(self, program: _Program, rows: Floats) -> None:
        white = rows @ whitener(rows)
        white /= np.linalg.norm(white, axis=1, keepdims=True) + 1e-300
        self.rest = white[program.chosen]
        self.lacking = rows.shape[1]
        made = white[program.problem.candidates :]
        if len(made):
            _, lengths, axes = np.linalg.svd(made, full_matrices=False)
            known = axes[lengths > _IN_SPAN]
            self.rest = self.rest - self.rest @ known.T @ known
            self.lacking -= len(known)

    def cuts(self, costs: Floats) -> list[tuple[Bools, int]]:
        """As the cheapest basis is built up: the candidates outside its span so far, and how many
        runs must be among them."""
        rest = self.rest
        found = []
        for lacking in range(self.lacking, 0, -1):
            lengths = np.linalg.norm(rest, axis=1)
            if not (outside := lengths > _IN_SPAN).any():
                break
            found.append((outside, lacking))
            cheapest = np.where(outside, costs, np.inf).argmin()
            direction = rest[cheapest] / lengths[cheapest]
            rest = rest - np.outer(rest @ direction, direction)
        return found
