"""Choosing a certificate: from the design itself, or from the best approximate design.

The approximate design gives each kind of block weights on some points, by the multiplicative
algorithm. Whatever it reaches, the certificate is valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optrial import limits
from optrial.design.core.certificate.region import (
    Kind,
    RegionCertificate,
    SensitivityMaximiser,
    block_types,
    lifted_probe,
    lifting,
    mean_criterion_rows,
    probes,
    scores,
)
from optrial.design.core.points import value_at
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.polynomial import Expansion
from optrial.numerics.linalg import Floats, Ints, row_squares, triangle
from optrial.runtime.monitor import Monitor

_ROUGHLY = 1e-3
"""The relative accuracy of a bound that cannot close the gap anyway."""
_MOST_ROUNDS = 150


class _Points(NamedTuple):
    """The Gram matrix of some lifted points under weights, and their scores under a probe."""

    size: int
    gram: Callable[[Floats], Floats]
    scores: Callable[[Floats], Floats]


def _lifted(problem: DesignProblem, rows: Floats) -> Floats:
    return np.asarray(np.column_stack([rows, np.ones(len(rows))]) @ lifting(problem))


def _plain(problem: DesignProblem, rows: Floats) -> _Points:
    lifted = _lifted(problem, rows)
    return _Points(
        len(rows), lambda w: (lifted.T * w) @ lifted, lambda probe: row_squares(lifted @ probe)
    )


def _mirrored(problem: DesignProblem, polynomial: Expansion, points: Floats) -> _Points:
    """Each point stands for all its images under sign changes and cyclic shifts. The score is
    then a polynomial in the squares alone, which its terms bound well."""
    monomials = polynomial.monomials(points)
    loadings = polynomial.coefficients @ lifting(problem)
    first, second = np.nonzero(polynomial.mirrored)
    products = (monomials[:, first].conj() * monomials[:, second]).real

    def gram(weights: Floats) -> Floats:
        moments = np.zeros_like(polynomial.mirrored)
        moments[first, second] = weights @ products
        return np.asarray((loadings.conj().T @ moments @ loadings).real)

    def mean_scores(probe: Floats) -> Floats:
        moved = loadings @ probe
        return np.asarray(products @ (moved.conj() @ moved.T).real[first, second])

    return _Points(len(points), gram, mean_scores)


def _tangent(problem: DesignProblem, grams: list[Floats], shares: Floats) -> RegionCertificate:
    """At the information of these Gram matrices, one for each kind. It has no ceilings yet."""
    size = problem.parameters
    centres = []
    information = np.zeros((size, size))
    for kind, gram in zip(block_types(problem), grams, strict=True):
        fit = np.linalg.lstsq(gram[size:, size:], gram[size:, :size], rcond=1e-12)[0]
        centres.append(kind.absorbed * fit)
        information += gram[:size, :size] - gram[:size, size:] @ centres[-1]
    sizes, axes = np.linalg.eigh(information)
    root = np.linalg.inv(triangle((axes * np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))).T))
    rows = mean_criterion_rows(problem, shares)
    rows = triangle(rows) if len(rows) > size else rows
    return RegionCertificate(
        np.asarray(root, dtype=float), rows, shares, np.array(centres), np.zeros(len(grams))
    )


def _fixed_gram(problem: DesignProblem, kind: Kind) -> Floats:
    lifted = _lifted(problem, problem.fixed[kind.made])
    return lifted.T @ lifted


def _capped(weights: Floats, caps: Floats, total: int) -> Floats:
    """Scaled to this total, with none above its cap."""
    full = np.zeros(len(weights), dtype=bool)
    while True:
        scaled = weights * ((total - caps[full].sum()) / (weights[~full].sum() or 1.0))
        if not (over := ~full & (scaled > caps)).any():
            return np.where(full, caps, scaled)
        full |= over


def _relaxed(
    problem: DesignProblem, points: _Points, caps: Floats, shares: Floats, monitor: Monitor
) -> RegionCertificate:
    kinds = block_types(problem)
    power = 1.0 if problem.criterion.logarithmic else 0.5
    fixed = [_fixed_gram(problem, kind) for kind in kinds]
    weights = [_capped(np.ones(points.size), caps, len(kind.new)) for kind in kinds]
    for _ in range(2000):
        grams = [points.gram(w) + own for w, own in zip(weights, fixed, strict=True)]
        found = _tangent(problem, grams, shares)
        excess = 0.0
        for k, (kind, centre) in enumerate(zip(kinds, found.centres, strict=True)):
            own = points.scores(lifted_probe(found.root, found.rows, centre, kind.absorbed))
            moved = _capped(weights[k] * np.maximum(own, 1e-300) ** power, caps, len(kind.new))
            excess = max(excess, (moved / (weights[k] + 1e-300)).max() - 1)
            weights[k] = np.maximum(moved, 1e-30) * bool(len(kind.new))
        if excess < power * _ROUGHLY / 4 or monitor.expired:
            break
    return found


def _subset(
    problem: DesignProblem, design: Floats | None, shares: Floats, rng: np.random.Generator
) -> Ints:
    """As much of the sample as is quick to weigh: what scores best, and some at random."""
    rows = problem.regressors
    (count, size) = problem.regressors.shape
    most = max(min(int(1e7 / size**2), 4000), 15 * size, 4 * problem.runs)
    if count <= most:
        return np.arange(count)
    rough = row_squares(problem.whitened.regressors)
    if design is not None:
        rough = scores(
            rows,
            probes(problem, _at_design(problem, problem.space.region.regressors(design), shares))[
                0
            ],
        )
    return np.union1d(np.argsort(-rough)[: most // 3], rng.permutation(count)[: most - most // 3])


def _completed(
    maximiser: SensitivityMaximiser, found: RegionCertificate, tolerance: float, monitor: Monitor
) -> RegionCertificate:
    return maximiser.with_proven_ceilings(
        found, tolerance, lambda rounds: rounds < _MOST_ROUNDS and not monitor.expired
    )


def _at_design(problem: DesignProblem, rows: Floats, shares: Floats) -> RegionCertificate:
    runs = [np.vstack([rows[kind.new], problem.fixed[kind.made]]) for kind in block_types(problem)]
    return _tangent(problem, [_plain(problem, own).gram(np.ones(len(own))) for own in runs], shares)


def own_certificate(
    maximiser: SensitivityMaximiser, design: Floats, shares: Floats, monitor: Monitor
) -> RegionCertificate | None:
    """The one at the design's own information, if that may prove it optimal."""
    problem = maximiser.problem
    rows = problem.space.region.regressors(design)
    own = maximiser.with_sampled_ceilings(_at_design(problem, rows, shares), rows)
    if (
        -problem.criterion.excess(own.bound(problem), value_at(problem, design))
        > limits.OPTIMAL_GAP
    ):
        return None
    return _completed(maximiser, own, limits.OPTIMAL_GAP / (10 * problem.parameters), monitor)


def relaxed_certificate(
    maximiser: SensitivityMaximiser,
    design: Floats | None,
    shares: Floats,
    rng: np.random.Generator,
    monitor: Monitor,
) -> RegionCertificate | None:
    """The best one found; None if no score can be bounded over this region."""
    problem = maximiser.problem
    trials = []
    subset = _subset(problem, design, shares, rng)
    design = problem.space.sample[:0] if design is None else design
    rows = problem.space.region.regressors(design)
    if maximiser.polynomial:
        points = _mirrored(
            problem, maximiser.polynomial, np.vstack([problem.space.sample[subset], design])
        )
        trials.append(
            _relaxed(problem, points, np.full(points.size, np.inf), shares, monitor.share(0.5))
        )
    if maximiser.is_general:
        extra = [] if problem.space.complete else [rows]
        extremes = maximiser.extremes
        if extra and extremes is not None and len(extremes) <= len(subset):
            extra.append(extremes)
        points = _plain(problem, np.vstack([problem.regressors[subset], *extra]))
        caps = problem.upper[subset] if problem.space.complete else np.full(points.size, np.inf)
        trials.append(_relaxed(problem, points, caps.astype(float), shares, monitor.share(0.4)))
    best = None
    highest = -np.inf
    worthwhile = 2 * _ROUGHLY * (problem.parameters if problem.criterion.logarithmic else 1)
    hopes = [maximiser.with_sampled_ceilings(trial, rows) for trial in trials]
    if (
        len(hopes) > 1
        and problem.criterion.excess(*(hope.bound(problem) for hope in hopes)) < -worthwhile
    ):
        hopes.reverse()
    for hope in hopes:
        if best is None or problem.criterion.excess(hope.bound(problem), highest) > worthwhile:
            found = _completed(maximiser, hope, _ROUGHLY, monitor)
            if (bound := found.bound(problem)) > highest:
                best = found
                highest = bound
    return best
