"""Proves the optimum for two arms by enumerating every assignment.

The free groups are cut into two halves, whose assignments are listed apart and then paired through
one matrix product. That reaches 28 free groups, or more if the counts are tight.
"""

from dataclasses import dataclass

import numpy as np

from optrial import limits
from optrial.assign.core.two_arms.outliers import graded_rows
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.numerics.linalg import Bools, Floats, Ints, row_squares
from optrial.runtime.monitor import Monitor

_MOST_HALF = 2**14


@dataclass(frozen=True)
class _Half:
    groups: Ints
    treated: Bools
    counts: Ints


def _half(problem: TwoArmProblem, groups: Ints) -> _Half | None:
    """Every way to assign these groups that the counts permit, unless there are too many."""
    low, high, least, most = problem.free_range
    spare = problem.free_sizes - low
    treated = np.zeros((1, 0), dtype=bool)
    strata = problem.stratum[groups]
    for position, stratum in enumerate(strata):
        treated = np.vstack([np.insert(treated, position, arm, axis=1) for arm in (False, True)])
        peers = strata[: position + 1] == stratum
        here = treated[:, peers].sum(axis=1)
        total = treated.sum(axis=1)
        fits = (here <= high[stratum]) & (peers.sum() - here <= spare[stratum])
        treated = treated[
            fits & (total <= most) & (position + 1 - total <= len(problem.free) - least)
        ]
        if len(treated) > _MOST_HALF:
            return None
    open_strata = np.unique(problem.free_strata)
    return _Half(groups, treated, treated @ (strata[:, None] == open_strata).astype(np.int64))


def halves(problem: TwoArmProblem) -> tuple[_Half, _Half] | None:
    """The allowed assignments of each half of the free groups, or None if there are too many."""
    if len(problem.free) > 200 or problem.parameters > 40:
        return None
    ordered = problem.free[np.argsort(problem.free_strata, kind="stable")]
    left, right = (_half(problem, part) for part in np.array_split(ordered, 2))
    return (left, right) if left and right else None


def enumerate_all(
    problem: TwoArmProblem, best: Bools | None, bound: float, monitor: Monitor
) -> tuple[Bools | None, bool]:
    """The best assignment, and whether every one was accounted for.

    Nearly all are dismissed by log det(I − D²) ≤ d log(1 − ‖D‖²/d), where ‖D‖² splits in halves.
    The rest get an upper bound each, and those that might beat the record are valued one by one.
    """
    found = halves(problem)
    if found is None:
        return best, False
    left, right = found
    size = problem.parameters
    low, high, least, most = problem.free_range
    open_strata = np.unique(problem.free_strata)
    preassigned = 2 * problem.information(problem.fixed == 1) - np.eye(size)
    lefts = 2 * left.treated @ problem.grams[left.groups] + preassigned.ravel()
    rights = 2 * right.treated @ problem.grams[right.groups]
    right_norms = row_squares(rights)
    right_totals = right.counts.sum(axis=1)
    record = problem.value(best)
    upper_bounds = _UpperBounds(problem, left, right)
    step = int(np.clip(4e6 / rights.size, 1, 16))  # every pair may survive, and need a matrix
    for start in range(0, len(lefts), step):
        if monitor.expired:
            return best, False
        block = lefts[start : start + step]
        counts = left.counts[start : start + step]
        norms = row_squares(block)[:, None] + right_norms + 2 * block @ rights.T
        totals = counts.sum(axis=1)[:, None] + right_totals
        hopeful = norms < -size * np.expm1((record - problem.ceiling) / size) + 1e-12 * size
        i, j = np.nonzero(hopeful & (least <= totals) & (totals <= most))
        each = counts[i] + right.counts[j]
        allowed = ((low[open_strata] <= each) & (each <= high[open_strata])).all(axis=1)
        i = start + i[allowed]
        j = j[allowed]
        uppers = upper_bounds.of(i, j)
        for k in np.argsort(-uppers):
            if uppers[k] <= record + 1e-8:
                break
            if monitor.expired:
                return best, False
            treated = problem.fixed == 1
            treated[left.groups] = left.treated[i[k]]
            treated[right.groups] = right.treated[j[k]]
            if (value := problem.value(treated)) > record:
                best = treated
                record = value
                monitor.report(value, bound)
    return best, True


class _UpperBounds:
    """Upper bounds on values, which allow for their rounding errors.

    Each arm's Gram matrix is a sum over its own rows, so an entry is off by at most a few ε times
    the root of its two diagonal entries. Enlarging the diagonal by that covers it.
    """

    def __init__(self, problem: TwoArmProblem, left: _Half, right: _Half) -> None:
        rows, self.shift = graded_rows(problem.matrix)
        self.size = problem.parameters
        self.stretch = 1 + 8 * limits.ROUNDING * self.size * np.sqrt(len(rows))

        def gram(groups: Bools) -> Floats:
            members = rows[groups[problem.group]]
            return np.asarray((members.T @ members).ravel())

        def sums(half: _Half, arm: int) -> Floats:
            grams = [gram(np.arange(problem.groups) == group) for group in half.groups]
            return np.asarray((half.treated == arm) @ np.reshape(grams, (-1, self.size**2)))

        self.arms = [(sums(left, a) + gram(problem.fixed == a), sums(right, a)) for a in (0, 1)]

    def of(self, lefts: Ints, rights: Ints) -> Floats:
        """An upper bound for each pair of an assignment of the left half and one of the right."""
        total = np.full(len(lefts), -2 * self.shift)
        for left, right in self.arms:
            grams = left[lefts] + right[rights]
            grams[:, :: self.size + 1] *= self.stretch
            total += np.linalg.slogdet(grams.reshape(-1, self.size, self.size))[1]
        return total
