"""Proof by trying every assignment, in two halves that meet through one matrix product."""

from dataclasses import dataclass

import numpy as np

from optrial.assign.problem import FREE, PartitionProblem
from optrial.linalg import Bools, Floats, Ints, row_squares
from optrial.monitor import Monitor

_MOST_HALF = 2**14
_SINGULAR = np.log(1e-10)


@dataclass(frozen=True)
class _Half:
    groups: Ints
    treated: Bools
    counts: Ints


def _half(problem: PartitionProblem, groups: Ints) -> _Half | None:
    """Every way to assign these groups that the counts permit, unless there are too many."""
    low, high, least, most = problem.open_range
    spare = problem.tally(problem.fixed == FREE) - low
    treated, strata = np.zeros((1, 0), dtype=bool), problem.stratum[groups]
    for position, stratum in enumerate(strata):
        treated = np.vstack([np.insert(treated, position, arm, axis=1) for arm in (False, True)])
        peers = strata[: position + 1] == stratum
        here, total = treated[:, peers].sum(axis=1), treated.sum(axis=1)
        fits = (here <= high[stratum]) & (peers.sum() - here <= spare[stratum])
        treated = treated[
            fits & (total <= most) & (position + 1 - total <= len(problem.free) - least)
        ]
        if len(treated) > _MOST_HALF:
            return None
    open_strata = np.unique(problem.stratum[problem.free])
    return _Half(groups, treated, treated @ (strata[:, None] == open_strata).astype(np.int64))


def halves(problem: PartitionProblem) -> tuple[_Half, _Half] | None:
    """The two halves, or None if the problem is too large to enumerate."""
    if len(problem.free) > 200 or problem.parameters > 40:
        return None
    ordered = problem.free[np.argsort(problem.stratum[problem.free], kind="stable")]
    left, right = (_half(problem, part) for part in np.array_split(ordered, 2))
    return (left, right) if left and right else None


def enumerate_all(
    problem: PartitionProblem, best: Bools | None, bound: float, monitor: Monitor
) -> tuple[Bools | None, bool]:
    """The best assignment, and whether every one was accounted for.

    Nearly all are dismissed by log det(I − D²) ≤ d log(1 − ‖D‖²/d), where ‖D‖² splits in halves.
    """
    found = halves(problem)
    if found is None:
        return best, False
    left, right = found
    size, (low, high, least, most) = problem.parameters, problem.open_range
    open_strata = np.unique(problem.stratum[problem.free])
    settled = 2 * problem.information(problem.fixed == 1) - np.eye(size)
    lefts = 2 * left.treated @ problem.grams[left.groups] + settled.ravel()
    rights = 2 * right.treated @ problem.grams[right.groups]
    right_norms, right_totals = row_squares(rights), right.counts.sum(axis=1)
    record = problem.value(best) - problem.ceiling if best is not None else size * _SINGULAR
    step = int(np.clip(4e6 / rights.size, 1, 16))  # every pair may survive, and need a matrix
    for start in range(0, len(lefts), step):
        if monitor.expired:
            return best, False
        block, counts = lefts[start : start + step], left.counts[start : start + step]
        norms = row_squares(block)[:, None] + right_norms + 2 * block @ rights.T
        totals = counts.sum(axis=1)[:, None] + right_totals
        hopeful = norms < -size * np.expm1(record / size) + 1e-12
        i, j = np.nonzero(hopeful & (least <= totals) & (totals <= most))
        each = counts[i] + right.counts[j]
        allowed = ((low[open_strata] <= each) & (each <= high[open_strata])).all(axis=1)
        i, j = i[allowed], j[allowed]
        values = _log_dets((block[i] + rights[j]).reshape(-1, size, size))
        for k in np.argsort(-values)[: np.sum(values > record + 1e-10)]:
            treated = problem.fixed == 1
            treated[left.groups], treated[right.groups] = (
                left.treated[start + i[k]],
                right.treated[j[k]],
            )
            if (value := problem.value(treated) - problem.ceiling) > record:
                best, record = treated, value
                monitor.report(value + problem.ceiling, bound)
                break
    return best, True


def _log_dets(differences: Floats) -> Floats:
    identity = np.eye(differences.shape[-1])
    signs, values = np.linalg.slogdet(identity - differences @ differences)
    return np.where(signs > 0, values, -np.inf)
