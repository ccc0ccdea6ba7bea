"""Test-Admissibility, decided by certificates in both directions.

With S = LL', the slack that can be removed is max tr LXL' over 0 ⪯ X ⪯ I with LXL' zero on the
unobservable pairs. For any Y on those pairs it is at most tr (L'(I − Y)L)₊.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from optrial import limits
from optrial.linalg import Bools, Floats, Ints, eigen_seconds, one_blas_thread
from optrial.monitor import Monitor
from optrial.variance.experiment import upper_pairs
from optrial.variance.projection import Projection, Projector
from optrial.variance.validity import clear_pairs, components, scale_of

_EXACT = 1e-10
"""A dominating bound may exceed the given one by this much of the slack's size, from rounding."""


@dataclass(frozen=True)
class Verdict:
    """`admissible` is None if the test ended undecided. Shares are of the slack's trace."""

    admissible: bool | None
    removable_at_most: float
    removed: float
    dominating: Floats | None
    multipliers: Floats
    """The Y behind `removable_at_most`, on `upper_pairs(unobservable)`."""
    spectrum: Floats
    """The slack's eigenvalues, largest first. Empty if there was no time to find them."""

    @property
    def removable_slack(self) -> float:
        return self.removed if self.admissible is False else self.removable_at_most


@dataclass(frozen=True)
class _Part:
    """One diagonal block of the slack: LL', plus eigenvalues too small to use."""

    indices: Ints
    inside: Ints
    pairs: Ints
    spectrum: Floats
    lift: Floats

    @property
    def own(self) -> Floats:
        """The diagonal of L'L."""
        return self.spectrum[len(self.spectrum) - self.lift.shape[1] :]

    def turned(self, multipliers: Floats) -> Floats:
        """L'YL."""
        half = scipy.sparse.csr_array((multipliers, tuple(self.pairs)), shape=(len(self.lift),) * 2)
        return np.asarray(self.lift.T @ ((half + half.T) @ self.lift))

    def removable(self, turned: Floats) -> float:
        return float(np.maximum(np.linalg.eigvalsh(np.diag(self.own) - turned), 0).sum())


def _parts(covariance: Floats, bound: Floats, unobservable: Bools) -> list[_Part]:
    """Zeroing a dominating slack between the blocks of S keeps it one, so blocks can go apart."""
    pairs, blocks = upper_pairs(unobservable), components(bound != covariance)
    label, place = np.zeros((2, len(bound)), dtype=np.int64)
    for number, indices in enumerate(blocks):
        label[indices], place[indices] = number, np.arange(len(indices))
    owners = np.where(label[pairs[0]] == label[pairs[1]], label[pairs[0]], len(blocks))
    order = np.argsort(owners, kind="stable")
    insides = np.split(order, np.searchsorted(owners[order], np.arange(1, len(blocks) + 1)))
    parts, noise = [], 1e-14 * scale_of(covariance)
    for indices, inside in zip(blocks, insides, strict=False):
        block = np.ix_(indices, indices)
        spectrum, axes = np.linalg.eigh(bound[block] - covariance[block])
        used = spectrum > max(noise, 1e-13 * spectrum[-1])
        lift = axes[:, used] * np.sqrt(spectrum[used])
        parts.append(_Part(indices, inside, place[pairs[:, inside]], spectrum, lift))
    return parts


def removable_share(
    covariance: Floats, bound: Floats, unobservable: Bools, multipliers: Floats
) -> float:
    """What these multipliers prove: the share of the slack that can be removed, at most."""
    parts = _parts(covariance, bound, unobservable)
    removable = sum(part.removable(part.turned(multipliers[part.inside])) for part in parts)
    return removable / (sum(float(part.own.sum()) for part in parts) or 1.0)


def decide_admissibility(
    covariance: Floats, bound: Floats, unobservable: Bools, hint: Floats | None, monitor: Monitor
) -> Verdict:
    """`bound` must be valid. `hint` holds the multipliers of the solver that made it, if any."""
    multipliers = np.zeros(upper_pairs(unobservable).shape[1])
    if not monitor.affords(sum(eigen_seconds(len(b)) for b in components(bound != covariance))):
        return Verdict(None, 1.0, 0.0, None, multipliers, np.zeros(0))
    parts = _parts(covariance, bound, unobservable)
    total = sum(float(part.own.sum()) for part in parts) or 1.0
    at_most, cuts = 0.0, []
    for part in parts:
        removable, best = float(part.own.sum()), np.zeros(len(part.inside))
        enough = limits.ADMISSIBLE_SHARE / 10 * removable
        step = eigen_seconds(len(part.own))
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
    if at_most / total <= limits.ADMISSIBLE_SHARE or removed <= limits.ADMISSIBLE_SHARE:
        verdict = True if at_most / total <= limits.ADMISSIBLE_SHARE else None
        return Verdict(verdict, at_most / total, 0.0, None, multipliers, spectrum)
    dominating = bound.copy()
    for part, cut in cuts:
        dominating[np.ix_(part.indices, part.indices)] -= cut
    clear_pairs(dominating, upper_pairs(unobservable))
    return Verdict(False, at_most / total, removed, dominating, multipliers, spectrum)


def _scale_hint(part: _Part, hint: Floats, enough: float, monitor: Monitor) -> tuple[float, Floats]:
    """At the solver's optimum L'YL is positive definite, so a multiple of Y is a certificate."""
    turned = part.turned(hint)
    factor = 2 * part.own.sum() / max(np.trace(turned), 1e-300)
    lowest, best = float(part.own.sum()), 0.0
    for _ in range(12):
        if (removable := part.removable(factor * turned)) >= lowest:
            break
        lowest, best, factor = removable, factor, 4 * factor
        if lowest <= enough or not monitor.affords(eigen_seconds(len(turned))):
            break
    return lowest, best * hint


def _search(
    part: _Part, start: Floats, enough: float, monitor: Monitor
) -> tuple[float, Floats, Floats | None]:
    """Solve the test with a small quadratic penalty on X, which makes it a projection.

    Returns the certificate's value and multipliers, and LXL' if it is feasible to rounding.
    """
    size = float(part.own.mean())
    stretch, zeros = 10.0, np.zeros(len(part.inside))
    lift = part.lift / np.sqrt(size)
    projector = Projector(np.diag(part.own / size * stretch), part.pairs, zeros, lift, top=1.0)

    def certified(point: Projection) -> float:
        return float(np.maximum(point.spectrum, 0).sum()) * size / stretch

    def feasible(point: Projection) -> bool:
        rows = np.bincount(part.pairs.ravel(), np.tile(np.abs(point.residual), 2), 1)
        return bool(rows.max() * size <= _EXACT * part.own[-1])

    point = projector.solve(
        -start * stretch, lambda point: certified(point) <= enough or feasible(point), monitor, 200
    )
    cut = size * point.matrix if feasible(point) and certified(point) > enough else None
    return certified(point), -point.multipliers / stretch, cut
