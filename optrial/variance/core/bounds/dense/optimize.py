"""The valid bound of least objective: OPT-VB of Harshaw, Middleton and Sävje (arXiv:2112.01709)."""

from dataclasses import replace

import numpy as np

from optrial import limits
from optrial.errors import InputError
from optrial.numerics.linalg import Bools, Floats, Ints, eigen_seconds, one_blas_thread
from optrial.numerics.solvers import choose_solver
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.certificates import grouped_pairs, separable
from optrial.variance.core.bounds.dense.conic import minimise_conic
from optrial.variance.core.bounds.dense.first_order import minimise_by_steps, minimise_frobenius
from optrial.variance.core.bounds.dense.interior_point import minimise_linear
from optrial.variance.core.bounds.objective import Objective, SlackSolution
from optrial.variance.core.bounds.results import DualCertificate
from optrial.variance.core.bounds.validity import clear_pairs, components
from optrial.variance.core.experiment import upper_pairs

MOST_SOLVED_WHOLE = 2400
"""With more potential outcomes than this, the slack is solved in groups."""
_GROUP = 400
_MOST_SCHUR = 8000


def regularised(objective: Objective, covariance: Floats, monitor: Monitor) -> Objective:
    """The objective, with a little Frobenius norm added if it is not strictly monotone.

    Only a strictly monotone objective is sure to give an admissible bound.
    """
    strict = objective.ridge or objective.trace or objective.frobenius
    strict = strict or any(not norm.entrywise and norm.p < np.inf for norm in objective.norms)
    factor = objective.factor
    if strict or (factor.size and np.linalg.matrix_rank(factor) == len(covariance)):
        return objective
    size = np.sum(objective.factor * (covariance @ objective.factor))
    size += sum(norm.value(covariance) for norm in objective.norms)
    weight = float(f"{1e-3 * (size or 1.0) / (np.vdot(covariance, covariance) or 1.0):.1e}")
    monitor.warn(
        f"`frobenius: {weight:g}` was added to the objective, which alone could give a needlessly"
        " loose (inadmissible) bound."
    )
    return replace(objective, frobenius=weight)


def _groups(objective: Objective, covariance: Floats, unobservable: Bools) -> Ints:
    """Each potential outcome's diagonal block of the slack. A small problem is a single block.

    Validity ties the slack to A only on the unobservable pairs, so it can be block diagonal.
    """
    group = np.zeros(len(covariance), dtype=np.int64)
    if len(covariance) <= MOST_SOLVED_WHOLE:
        return group
    if objective.norms:
        raise InputError(
            f"Norm objectives are limited to {MOST_SOLVED_WHOLE:,} potential outcomes. Use target,"
            " trace or frobenius."
        )
    number = filled = 0
    for part in components(unobservable & (covariance != 0)):
        limits.require_within(
            len(part),
            limits.VARIANCE_GROUP,
            "potential outcomes are tied by unobservable pairs (about"
            f" {2e-7 * len(part) ** 2:.0f} GB)",
            "Use `bound: aronow_samii`, or exposures that reach fewer neighbours.",
        )
        if filled and filled + len(part) > _GROUP:
            number = number + 1
            filled = 0
        group[part] = number
        filled += len(part)
    return group


def _minimise(
    objective: Objective, covariance: Floats, pairs: Ints, solver: str, monitor: Monitor
) -> SlackSolution:
    """Solves for one block's slack, with the solver that suits its objective and its size."""
    size = len(covariance)
    wanted = -covariance[*pairs]
    if not wanted.any() and not objective.norms:
        return SlackSolution.nothing(objective, size, pairs)
    # One decomposition may be under way when time is up, and the certificate needs more.
    spare = (2 + len(objective.norms)) * eigen_seconds(size)
    if monitor.expired or not monitor.affords(2 * spare):
        return SlackSolution.nothing(objective, size, pairs)
    monitor = monitor.sparing(spare)
    smooth = all(not norm.entrywise and norm.p < np.inf for norm in objective.norms)
    if solver != "auto" or not smooth:
        chosen = choose_solver(solver, "clarabel" if size <= 50 else "scs")
        return minimise_conic(objective, covariance, pairs, chosen, monitor)
    with one_blas_thread(size < 1200 and (bool(objective.frobenius) or len(wanted) < 3000)):
        if objective.frobenius and not objective.norms:
            return minimise_frobenius(objective, covariance, pairs, monitor)
        if not objective.norms and len(wanted) <= _MOST_SCHUR:
            constant = objective.trace * float(np.trace(covariance))
            return minimise_linear(objective.linear_part(), constant, pairs, wanted, monitor)
        return minimise_by_steps(objective, covariance, pairs, monitor)


def optimise_bound(
    objective: Objective, covariance: Floats, unobservable: Bools, solver: str, monitor: Monitor
) -> tuple[Floats, DualCertificate]:
    """The optimized bound, repaired to exact validity, and the multipliers that certify it."""
    pairs = upper_pairs(unobservable)
    group = _groups(objective, covariance, unobservable)
    bound = covariance.copy()
    pieces = grouped_pairs(group, pairs)
    monitor = monitor.share(1.0, silent=len(pieces) > 1)  # one group's figures are not the whole's
    multipliers, floors = np.zeros((2, pairs.shape[1]))
    for indices, inside, local in pieces:
        block = np.ix_(indices, indices)
        solved = _minimise(objective.within(indices), covariance[block], local, solver, monitor)
        if covariance[block][*local].any() and not solved.slack.any():
            monitor.warn(
                "Time ran out before the bound could be optimized, so all or part of it is the"
                " classical Aronow–Samii bound. That is valid, but looser. Raise `time_limit`."
            )
        bound[block] += (solved.slack + solved.slack.T) / 2
        multipliers[inside] = floors[inside] = solved.multipliers
    lower = separable(objective)
    if (
        len(pieces) > 1
        and objective.factor.size
        and (lower.ridge or lower.trace or lower.frobenius)
    ):
        for indices, inside, local in pieces:
            part = covariance[np.ix_(indices, indices)]
            floors[inside] = _minimise(
                lower.within(indices), part, local, solver, monitor
            ).multipliers
    return clear_pairs(bound, pairs), DualCertificate(
        group=group, multipliers=multipliers, floor_multipliers=floors, slopes=solved.slopes
    )
