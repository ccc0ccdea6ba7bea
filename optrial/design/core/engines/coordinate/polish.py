"""Polishing a design: optimising the continuous settings of all its runs at once, by gradient.

Runs that move one at a time can get stuck on a curved boundary, or against a budget that they
share. The optimiser is SciPy's L-BFGS-B on a box. Under constraints it is SLSQP, or for many
settings that of `along_walls.py`.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from optrial.design.core.engines.coordinate.along_walls import Evaluation, minimised
from optrial.design.core.points import loss_and_gradient, rows_at
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.projection import projected
from optrial.design.core.region.region import solve_pivots
from optrial.numerics.linalg import Floats, Ints, dense_ranks
from optrial.runtime.monitor import Monitor

_MOST_VARIABLES = 80
_MOST_UNDER_BUDGETS = 200
"""Up to so many settings SLSQP is used. It is slower, but spends a budget to the last digit."""
_CALL_SECONDS = 6e-4
_CELL_SECONDS = 2e-8
_STEP = 1e-6
_INSIDE = 1e-10
_SAVING = 1e-5
"""The share of a run's cost to leave unspent, since a budget cannot be mended afterwards."""


def _owners(problem: DesignProblem, design: Floats) -> Ints:
    """Number each setting (runs × variables) by the optimiser's variable for it, or −1
    if it stays."""
    space = problem.space
    region = space.region
    blocks = problem.new_blocks
    owners = np.arange(design.size).reshape(design.shape)
    first = np.array([np.argmax(blocks == block) for block in blocks])
    owners[:, space.hard] = owners[first][:, space.hard]
    owners[:, ~region.continuous | (region.high <= region.low)] = -1
    owners[np.ix_(np.isin(blocks, problem.fixed_blocks), space.hard)] = -1
    # A run stays where its cost jumps, as at `dose == 0`.
    costs = region.graph.values(region.costs, design)
    spreads = np.array([np.ptp(rule.coefficients) for rule in problem.on_counts])
    for variable, sign in np.ndindex(region.size, 2):
        moved = design + np.eye(region.size)[variable] * region.spans * _STEP * (2 * sign - 1)
        jumps = np.abs(region.graph.values(region.costs, moved) - costs) > 1e-3 * spreads
        owners[np.isin(owners, owners[jumps.any(axis=1), variable])] = -1
    numbers = dense_ranks(np.append(-1, owners))
    return np.asarray(numbers[1:].reshape(design.shape) - 1)


class _Smooth:
    """The loss and the constraints (≥ 0) with their gradients, in shares of the ranges."""

    def __init__(self, problem: DesignProblem, design: Floats) -> None:
        self.problem = problem
        self.design = design
        self.owners = _owners(problem, design)
        self.moving = self.owners >= 0
        self.count = int(self.owners.max()) + 1
        region = problem.space.region
        self.region = region
        self.seconds = 0.0
        """The work done, as `Outlook` counts it."""
        self.nodes = np.concatenate([region.costs, region.nonlinear_inequalities])
        self.scales = np.ptp(region.graph.values(self.nodes, problem.space.sample), axis=0) + 1e-300

    def start(self) -> Floats:
        shares = np.zeros(self.count)
        region = self.region
        shares[self.owners[self.moving]] = ((self.design - region.low) / region.spans)[self.moving]
        return shares

    def points(self, shares: Floats) -> Floats:
        region = self.region
        by_setting = shares[self.owners]
        settings = np.where(
            by_setting > 1 - 1e-9,
            region.high,
            region.low + (by_setting > 1e-9) * by_setting * region.spans,
        )
        return np.where(self.moving, settings, self.design)

    def _differenced(
        self, function: Callable[[Floats], Floats], shares: Floats
    ) -> tuple[Floats, Floats]:
        """Evaluate a function at each run, and its central differences (variables × runs × any)."""
        region = self.region
        points = self.points(shares)
        steps = (np.diag(region.spans * region.continuous) * _STEP)[:, None]
        ends = np.clip([points - steps, points + steps], region.low, region.high)
        values = function(np.vstack([points, ends.reshape(-1, region.size)]))
        below, above = values[len(points) :].reshape(2, region.size, len(points), values[0].size)
        widths = ((ends[1] - ends[0]) / region.spans).sum(axis=2, keepdims=True)
        return values[: len(points)], (above - below) / (widths + 1e-300)

    def _gathered(self, slopes: Floats) -> Floats:
        """Sum the slopes by each setting (runs × variables) into a gradient."""
        return np.bincount(self.owners[self.moving], slopes[self.moving], self.count).astype(float)

    def loss(self, shares: Floats) -> tuple[float, Floats]:
        return self._loss_at(*self._differenced(partial(rows_at, self.problem), shares))

    def _loss_at(self, rows: Floats, slopes: Floats) -> tuple[float, Floats]:
        self.seconds += _CALL_SECONDS + _CELL_SECONDS * slopes.size
        loss, by_row = loss_and_gradient(self.problem, rows)
        return loss, self._gathered(np.einsum("vrm,rm->rv", slopes, by_row.reshape(len(rows), -1)))

    def _per_run(self, slopes: Floats) -> Floats:
        """One gradient for each run and condition, from slopes (runs × conditions × variables)."""
        found = np.zeros((*slopes.shape[:2], self.count + 1))
        np.put_along_axis(
            found, np.broadcast_to(self.owners[:, None] + 1, slopes.shape), slopes, axis=2
        )
        return np.asarray(found[:, :, 1:].reshape(-1, self.count))

    def linear(self, conditions: Floats, shares: Floats) -> tuple[Floats, Floats]:
        spans = self.region.spans
        scaled = conditions / np.abs(conditions[:, :-1] * spans).max(axis=1, keepdims=True)
        slack = scaled[:, -1] - self.points(shares) @ scaled[:, :-1].T
        return slack.ravel(), self._per_run(np.tile(-scaled[:, :-1] * spans, (len(slack), 1, 1)))

    def inequalities(self, shares: Floats) -> tuple[Floats, Floats]:
        problem = self.problem
        conditions = partial(self.region.graph.values, self.nodes)
        values, slopes = self._differenced(conditions, shares)
        values = -values / self.scales
        slopes = -slopes / self.scales
        costs = np.arange(first := len(problem.on_counts))
        most = np.array([rule.most for rule in problem.on_counts]) / self.scales[costs]
        spending = np.array([self._gathered(slopes[:, :, cost].T) for cost in costs])
        linear, linear_slopes = self.linear(self.region.inequalities, shares)
        slack = [values[:, costs].sum(axis=0) + most, values[:, first:].ravel() - _INSIDE, linear]
        nonlinear_slopes = self._per_run(slopes[:, :, first:].transpose(1, 2, 0))
        return np.concatenate(slack), np.vstack(
            [spending.reshape(-1, self.count), nonlinear_slopes, linear_slopes]
        )

    def evaluation(self, linear: Floats, shares: Floats) -> Evaluation:
        """The loss, with the budgets and then each run's curved and `linear` conditions."""
        region = self.region
        if self.problem.is_bayesian:
            loss, gradient = self.loss(shares)
            values, slopes = self._differenced(partial(region.graph.values, self.nodes), shares)
        else:  # the rows and the conditions share much of their graph
            both = partial(region.graph.values, np.append(region.rows, self.nodes))
            values, slopes = self._differenced(both, shares)
            size = len(region.rows)
            loss, gradient = self._loss_at(values[:, :size], slopes[:, :, :size])
            values = values[:, size:]
            slopes = slopes[:, :, size:]
        values = values / self.scales
        slopes = slopes / self.scales
        first = len(region.costs)
        spent = values[:, :first].sum(axis=0) - self.problem.budgets[0] / self.scales[:first]
        scaled = linear / np.abs(linear[:, :-1] * region.spans).max(axis=1, keepdims=True)
        excess = self.points(shares) @ scaled[:, :-1].T - scaled[:, -1]
        by_run = np.hstack([values[:, first:], excess])

        def priced(prices: Floats) -> Floats:
            every = np.hstack(
                [np.tile(prices[:first], (len(values), 1)), prices[first:].reshape(by_run.shape)]
            )
            curved, straight = np.split(every, [len(self.nodes)], axis=1)
            by_setting = np.einsum("vrc,rc->rv", slopes, curved)
            return gradient + self._gathered(by_setting + straight @ scaled[:, :-1] * region.spans)

        return Evaluation(loss, np.append(spent + _SAVING, by_run), priced)


def polished(
    problem: DesignProblem, design: Floats, monitor: Monitor, accuracy: float = 1e-12
) -> Floats:
    """Optimise all of a design's continuous settings together.

    The result may be worse, or outside the region, so the caller compares it with the original.
    """
    region = problem.space.region
    smooth = _Smooth(problem, design)
    free = region.is_box and not len(region.costs)
    if not smooth.count:
        return design
    pivots, solved = region.pivots(np.lexsort([-region.spans, ~region.continuous]))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            if free or smooth.count <= (
                _MOST_UNDER_BUDGETS if len(region.costs) else _MOST_VARIABLES
            ):
                shares = _by_scipy(smooth, free, solved, accuracy, monitor)
            else:
                shares = _by_lagrangian(smooth, solved, max(accuracy, 1e-10), monitor)
        except (np.linalg.LinAlgError, StopIteration):
            return design
        finally:
            monitor.outlook.spent += smooth.seconds
    points = smooth.points(shares)
    if (
        len(pivots)
        and region.continuous[pivots].all()
        and not np.isin(pivots, problem.space.hard).any()
    ):
        points = np.clip(solve_pivots(points, pivots, solved), region.low, region.high)
    if not np.isfinite(points).all():
        return design
    return projected(region, points, ~np.isin(np.arange(region.size), problem.space.hard))


def _by_lagrangian(smooth: _Smooth, equations: Floats, accuracy: float, monitor: Monitor) -> Floats:
    region = smooth.region
    linear = np.vstack([region.inequalities, equations])
    of_run = np.arange(len(region.nonlinear_inequalities) + len(linear))[::-1] < len(equations)
    is_equation = np.append(np.zeros(len(region.costs), bool), np.tile(of_run, len(smooth.design)))
    evaluate = partial(smooth.evaluation, linear)
    return minimised(evaluate, smooth.start(), is_equation, accuracy, monitor)


def _by_scipy(
    smooth: _Smooth, free: bool, solved: Floats, accuracy: float, monitor: Monitor
) -> Floats:
    start = smooth.start()
    relations: dict[str, Callable[[Floats], tuple[Floats, Floats]]] = {
        "ineq": smooth.inequalities,
        "eq": partial(smooth.linear, solved),
    }
    constraints = [
        {
            "type": relation,
            "fun": lambda x, f=f, used=used: f(x)[0][used],
            "jac": lambda x, f=f, used=used: f(x)[1][used],
        }
        for relation, f in relations.items()
        if not free and (used := f(start)[1].any(axis=1)).any()
    ]
    found = scipy.optimize.minimize(
        smooth.loss,
        start,
        jac=True,
        method="L-BFGS-B" if free else "SLSQP",
        bounds=[(0, 1)] * smooth.count,
        constraints=constraints,
        callback=monitor.stop_if_expired,
        options={"maxiter": 200, "ftol": accuracy} | ({"gtol": accuracy} if free else {}),
    )
    smooth.seconds += (not free) * found.nit * (1e-3 + 2e-9 * smooth.count**3)
    return np.asarray(found.x)
