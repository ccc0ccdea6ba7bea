"""The admissibility test of Harshaw, Middleton and Sävje (arXiv:2112.01709), with certificates.

A valid bound is admissible if no other is at most as large for all outcomes. With the slack S =
LL', what can be removed is max tr LXL' over 0 ⪯ X ⪯ I with LXL' zero on the unobservable pairs. For
any Y on those pairs it is at most tr (L'(I − Y)L)₊.
"""

from dataclasses import replace

import numpy as np

from optrial import limits
from optrial.numerics.linalg import Bools, Floats, eigen_seconds, one_blas_thread
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.certificates import SlackBlock, slack_blocks
from optrial.variance.core.bounds.dense.projection import Projection, Projector
from optrial.variance.core.bounds.results import AdmissibilityTest
from optrial.variance.core.bounds.validity import clear_pairs, components
from optrial.variance.core.experiment import upper_pairs

_EXACT = 1e-10
"""A dominating bound may exceed the given one by this much of the slack's size, from rounding."""


def decide_admissibility(
    covariance: Floats, bound: Floats, unobservable: Bools, hint: Floats | None, monitor: Monitor
) -> AdmissibilityTest:
    """Proves a valid bound admissible, or finds one that dominates it, if time allows.

    `hint` holds the multipliers of the solver that made the bound, if any.
    """
    multipliers = np.zeros(upper_pairs(unobservable).shape[1])
    if not monitor.affords(sum(eigen_seconds(len(b)) for b in components(bound != covariance))):
        return AdmissibilityTest(
            admissible=None,
            removable_at_most=1.0,
            removed=0.0,
            dominating=None,
            multipliers=multipliers,
            spectrum=np.zeros(0),
        )
    parts = slack_blocks(covariance, bound, unobservable)
    total = sum(float(part.kept_spectrum.sum()) for part in parts) or 1.0
    at_most = 0.0
    cuts = []
    for part in parts:
        removable = float(part.kept_spectrum.sum())
        best = np.zeros(len(part.inside))
        enough = limits.ADMISSIBLE_SHARE / 10 * removable
        step = eigen_seconds(len(part.kept_spectrum))
        with one_blas_thread(50 < len(part.indices) < 1200):
            if hint is not None and removable and hint[part.inside].any() and monitor.affords(step):
                removable, best = _scale_hint(
                    part, hint[part.inside], enough, monitor.sparing(step)
                )
            if removable > 5 * enough and not monitor.sparing(2 * step).expired:
                found, others, cut = _search(part, best, enough, monitor.sparing(step))
                removable, best = min((removable, best), (found, others), key=lambda pair: pair[0])
                cuts += [(part, cut)] if cut is not None else []
        at_most += removable
        multipliers[part.inside] = best
    spectrum = np.sort(np.concatenate([part.spectrum for part in parts]))[::-1]
    removed = sum(float(np.trace(cut)) for _, cut in cuts) / total
    verdict = AdmissibilityTest(
        admissible=True if at_most / total <= limits.ADMISSIBLE_SHARE else None,
        removable_at_most=at_most / total,
        removed=0.0,
        dominating=None,
        multipliers=multipliers,
        spectrum=spectrum,
    )
    if verdict.admissible or removed <= limits.ADMISSIBLE_SHARE:
        return verdict
    dominating = bound.copy()
    for part, cut in cuts:
        dominating[np.ix_(part.indices, part.indices)] -= cut
    clear_pairs(dominating, upper_pairs(unobservable))
    return replace(verdict, admissible=False, removed=removed, dominating=dominating)


def _scale_hint(
    part: SlackBlock, hint: Floats, enough: float, monitor: Monitor
) -> tuple[float, Floats]:
    """The best certificate among multiples of the solver's multipliers Y, and its value.

    At the solver's optimum L'YL is positive definite, so a large enough multiple proves the claim.
    """
    transformed = part.transformed(hint)
    factor = 2 * part.kept_spectrum.sum() / max(np.trace(transformed), 1e-300)
    lowest = float(part.kept_spectrum.sum())
    best = 0.0
    for _ in range(12):
        if (removable := part.removable(factor * transformed)) >= lowest:
            break
        lowest = removable
        best = factor
        factor = 4 * factor
        if lowest <= enough or not monitor.affords(eigen_seconds(len(transformed))):
            break
    return lowest, best * hint


def _search(
    part: SlackBlock, start: Floats, enough: float, monitor: Monitor
) -> tuple[float, Floats, Floats | None]:
    """Solve the test with a small quadratic penalty on X, which makes it a projection.

    Returns the certificate's value and multipliers, and LXL' if it is feasible to rounding.
    """
    size = float(part.kept_spectrum.mean())
    stretch = 10.0
    zeros = np.zeros(len(part.inside))
    lift = part.lift / np.sqrt(size)
    projector = Projector(
        centre=np.diag(part.kept_spectrum / size * stretch),
        pairs=part.pairs,
        wanted=zeros,
        lift=lift,
        top=1.0,
    )

    def certified(point: Projection) -> float:
        return float(np.maximum(point.spectrum, 0).sum()) * size / stretch

    def feasible(point: Projection) -> bool:
        rows = np.bincount(part.pairs.ravel(), np.tile(np.abs(point.residual), 2), 1)
        return bool(rows.max() * size <= _EXACT * part.kept_spectrum[-1])

    point = projector.solve(
        -start * stretch, lambda point: certified(point) <= enough or feasible(point), monitor, 200
    )
    cut = size * point.matrix if feasible(point) and certified(point) > enough else None
    return certified(point), -point.multipliers / stretch, cut
