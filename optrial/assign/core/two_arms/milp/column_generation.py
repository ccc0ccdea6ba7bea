"""Column generation: fully corrective Frank–Wolfe on the convex hull of the assignments.

It is Algorithm 1 of Wang, Xie and Ryzhov (2026), "D-optimal partitioning".
"""

from dataclasses import dataclass

import numpy as np

from optrial import limits
from optrial.assign.core.two_arms.bounds.mixture import best_mixture
from optrial.assign.core.two_arms.certificates import log_det
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.quadratic import (
    MOST_UNITS,
    abandoned,
    certificate_seconds,
    count_rules,
    coupling,
    price_bound,
    signs_of,
    value_bound,
)
from optrial.numerics.linalg import Bools, Floats
from optrial.runtime.monitor import Monitor

EXACT_PRICING = 30
"""Up to this many free groups, the pricing problem is solved exactly."""


@dataclass(frozen=True)
class Hull:
    """The best assignment met, a proven upper bound, and the last mixture's matrix M. The first and
    last are None if every assignment was singular."""

    treated: Bools | None
    bound: float
    mixed: Floats | None


def _atom(problem: TwoArmProblem, treated: Bools) -> Floats:
    difference = 2 * problem.information(treated) - np.eye(problem.parameters)
    return (np.eye(problem.parameters) - difference @ difference)[None]


def column_generation(
    problem: TwoArmProblem, solver: str, rng: np.random.Generator, monitor: Monitor
) -> Hull:
    """Add assignments to a mixture, one at a time, until none improves its log-determinant."""
    mend = "Use `method: auto`, and leave `convex_hull` out of `relaxations`."
    limits.require_within(len(problem.matrix), MOST_UNITS, "units for column generation", mend)
    size = problem.parameters
    columns = [problem.random(rng)]
    # One random split may be singular where a mixture of several is not.
    while log_det(sum(_atom(problem, z) for z in columns) / len(columns)) == -np.inf:  # type: ignore[arg-type]
        if len(columns) > 200:
            return Hull(None, problem.ceiling, None)
        columns.append(problem.random(rng))
    atoms = np.array([_atom(problem, z) for z in columns])
    weights = np.full(len(atoms), 1 / len(atoms))
    bound = problem.ceiling
    best = max(columns, key=problem.value)
    whole = monitor
    if certifying := whole.affords(2 * certificate_seconds(problem)):
        monitor = whole.sparing(certificate_seconds(problem))
    while True:
        mixed = np.tensordot(weights, atoms, 1)[0]
        inverse = np.linalg.inv(mixed)
        form = coupling(problem, inverse)
        top = float(np.trace(inverse))
        starts = [problem.random(rng) for _ in range(20)]
        for start in [columns[-1], *starts]:
            column = _local_price(problem, form, start, monitor)
            signs = signs_of(problem, column)
            best = max(best, column, key=problem.value)
            if (gain := top - signs @ form @ signs - size) > 1e-6 or monitor.expired:
                break
        if gain <= 1e-6 and len(problem.free) <= EXACT_PRICING and not monitor.expired:
            column, lowest = _exact_price(problem, form, column, solver, monitor)
            signs = signs_of(problem, column)
            best = max(best, column, key=problem.value)
            gain = top - signs @ form @ signs - size
            top -= lowest
        bound = min(bound, value_bound(problem, mixed, top))
        monitor.report(problem.value(best), max(bound, problem.value(best)))
        if gain <= 1e-6 or monitor.expired:
            break
        used = np.flatnonzero(weights > 0)
        columns = [*(columns[k] for k in used), column]
        atoms = np.concatenate([atoms[used], _atom(problem, column)[None]])
        weights = best_mixture(atoms, np.append(weights[used], 0.0))
        if weights[-1] == 0:  # too small a gain for the mixture to use
            break
    mixed = np.tensordot(weights, atoms, 1)[0]
    if certifying and not abandoned(problem, monitor):
        vectors = np.array([signs_of(problem, z) for z in columns]).T * np.sqrt(weights)
        unpriced = np.zeros(len(count_rules(problem)[1]))
        price = price_bound(problem, np.linalg.inv(mixed), vectors, unpriced)
        bound = min(bound, value_bound(problem, mixed, price))
    return Hull(best if problem.value(best) > -np.inf else None, bound, mixed)


def _local_price(problem: TwoArmProblem, form: Floats, start: Bools, monitor: Monitor) -> Bools:
    """Lower Z'KZ by flips, and by swaps when no flip helps."""
    low, high, least, most = problem.free_range
    signs = signs_of(problem, start)
    strata = problem.free_strata
    field = form @ signs
    diagonal = np.diag(form)[:-1]
    while len(strata) and not monitor.expired:
        on = signs[:-1] > 0
        counts = np.bincount(strata[on], minlength=len(low))
        movable = np.where(on, (counts > low)[strata], (counts < high)[strata])
        change = diagonal - signs[:-1] * field[:-1]
        flips = np.where(movable & np.where(on, on.sum() > least, on.sum() < most), change, np.inf)
        move = [int(flips.argmin())]
        if flips.min() > -1e-12:
            i = np.flatnonzero(on)
            j = np.flatnonzero(~on)
            swaps = change[i, None] + change[j] - 2 * form[np.ix_(i, j)]
            swaps[~((strata[i, None] == strata[j]) | (movable[i, None] & movable[j]))] = np.inf
            if not swaps.size or swaps.min() > -1e-12:
                break
            row, column = np.unravel_index(swaps.argmin(), swaps.shape)
            move = [i[row], j[column]]
        field -= 2 * signs[move] @ form[move]
        signs[move] *= -1
    treated = start.copy()
    treated[problem.free] = signs[:-1] > 0
    return treated


def _exact_price(
    problem: TwoArmProblem, form: Floats, start: Bools, solver: str, monitor: Monitor
) -> tuple[Bools, float]:
    """The best column found, and a lower bound on Z'KZ."""
    with monitor.paused():
        from optrial.assign.core.two_arms.milp.formulations import least_quadratic

    found, lowest = least_quadratic(problem, form, solver, monitor)
    costs = [
        (float((s := signs_of(problem, z)) @ form @ s), z) for z in (start, found) if z is not None
    ]
    cost, column = min(costs, key=lambda pair: pair[0])
    if lowest > cost + 1e-7:
        monitor.warn(f"A bound from {solver} was discarded: a known assignment contradicts it.")
        return column, 0.0
    return column, float(np.clip(lowest - 1e-8, 0, cost))
