"""Choosing a certificate: at the design itself, or at the optimal approximate design.

The approximate design gives each type of block weights on some points. They are found by the
multiplicative algorithm (Silvey, Titterington and Torsney 1978, An algorithm for optimal designs on
a finite design space, Communications in Statistics 7), which multiplies each weight by a power of
its sensitivity. The certificate is valid however far the algorithm gets.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optrial import limits
from optrial.design.core.certificate.region import (
    BlockType,
    RegionCertificate,
    SensitivityMaximiser,
    block_types,
    lifted_sensitivity,
    lifting,
    scores,
    sensitivity_matrices,
)
from optrial.design.core.engines.coordinate.moments import (
    criterion_objective,
    sensitivity_objective,
    solve_relaxation,
)
from optrial.design.core.points import value_at
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.edges import edge_points
from optrial.design.core.region.polynomial import Expansion
from optrial.design.core.region.semialgebraic import total_degrees
from optrial.numerics.linalg import Floats, Ints, row_squares, triangle
from optrial.runtime.monitor import Monitor

_ROUGHLY = 1e-3
"""The relative accuracy of a bound that cannot close the gap anyway."""
_MOST_ROUNDS = 150


class _Points(NamedTuple):
    """A set of lifted points. `gram` takes their weights, and `scores` a sensitivity matrix."""

    size: int
    gram: Callable[[Floats], Floats]
    scores: Callable[[Floats], Floats]


def _lifted(problem: DesignProblem, rows: Floats) -> Floats:
    return np.asarray(np.column_stack([rows, np.ones(len(rows))]) @ lifting(problem))


def _plain(problem: DesignProblem, rows: Floats) -> _Points:
    lifted = _lifted(problem, rows)
    return _Points(
        len(rows),
        lambda w: (lifted.T * w) @ lifted,
        lambda sensitivity: row_squares(lifted @ sensitivity),
    )


def _mirrored(problem: DesignProblem, polynomial: Expansion, points: Floats) -> _Points:
    """Let each point stand for all its images under sign changes and cyclic shifts of the levels.

    The sensitivity function is then a polynomial in the squares alone, which its terms bound well.
    """
    monomials = polynomial.monomials(points)
    loadings = polynomial.coefficients @ lifting(problem)
    first, second = np.nonzero(polynomial.mirrored)
    products = (monomials[:, first].conj() * monomials[:, second]).real

    def gram(weights: Floats) -> Floats:
        moments = np.zeros_like(polynomial.mirrored)
        moments[first, second] = weights @ products
        return np.asarray((loadings.conj().T @ moments @ loadings).real)

    def mean_scores(sensitivity: Floats) -> Floats:
        moved = loadings @ sensitivity
        return np.asarray(products @ (moved.conj() @ moved.T).real[first, second])

    return _Points(len(points), gram, mean_scores)


def _certificate_at(
    problem: DesignProblem, grams: list[Floats], shares: Floats
) -> RegionCertificate:
    """Build the certificate at these Gram matrices, one for each block type. It has no ceilings
    yet."""
    size = problem.parameters
    centres = []
    information = np.zeros((size, size))
    for block_type, gram in zip(block_types(problem), grams, strict=True):
        fit = np.linalg.lstsq(gram[size:, size:], gram[size:, :size], rcond=1e-12)[0]
        centres.append(block_type.absorbed * fit)
        information += gram[:size, :size] - gram[:size, size:] @ centres[-1]
    sizes, axes = np.linalg.eigh(information)
    root = np.linalg.inv(triangle((axes * np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))).T))
    rows = problem.whitened.criterion.weighted_rows(shares)
    rows = triangle(rows) if len(rows) > size else rows
    return RegionCertificate(
        root=np.asarray(root, dtype=float),
        rows=rows,
        shares=shares,
        centres=np.array(centres),
        ceilings=np.zeros(len(grams)),
    )


def _fixed_gram(problem: DesignProblem, block_type: BlockType) -> Floats:
    lifted = _lifted(problem, problem.fixed[block_type.fixed])
    return lifted.T @ lifted


def _capped(weights: Floats, caps: Floats, total: int) -> Floats:
    """Scale the weights to this total, with none above its cap."""
    full = np.zeros(len(weights), dtype=bool)
    while True:
        scaled = weights * ((total - caps[full].sum()) / (weights[~full].sum() or 1.0))
        if not (over := ~full & (scaled > caps)).any():
            return np.where(full, caps, scaled)
        full |= over


def _multiplicative_algorithm(
    problem: DesignProblem,
    points: _Points,
    caps: Floats,
    shares: Floats,
    monitor: Monitor,
    steps: int = 2000,
) -> RegionCertificate:
    """Optimise the weights on some points, and return the certificate there, without ceilings."""
    types = block_types(problem)
    power = 1.0 if problem.criterion.logarithmic else 0.5
    fixed = [_fixed_gram(problem, block_type) for block_type in types]
    weights = [_capped(np.ones(points.size), caps, len(block_type.new)) for block_type in types]
    for _ in range(steps):
        grams = [points.gram(w) + gram for w, gram in zip(weights, fixed, strict=True)]
        found = _certificate_at(problem, grams, shares)
        excess = 0.0
        for k, (block_type, centre) in enumerate(zip(types, found.centres, strict=True)):
            point_scores = points.scores(
                lifted_sensitivity(found.root, found.rows, centre, block_type.absorbed)
            )
            moved = _capped(
                weights[k] * np.maximum(point_scores, 1e-300) ** power, caps, len(block_type.new)
            )
            excess = max(excess, (moved / (weights[k] + 1e-300)).max() - 1)
            weights[k] = np.maximum(moved, 1e-30) * bool(len(block_type.new))
        if excess < power * _ROUGHLY / 4 or monitor.expired:
            break
    return found


def _subset(
    problem: DesignProblem, design: Floats | None, shares: Floats, rng: np.random.Generator
) -> Ints:
    """Choose as much of the sample as is quick to weigh: the best-scoring points, and
    random ones."""
    count, size = problem.regressors.shape
    most = max(min(int(1e7 / size**2), 4000), 15 * size, 4 * problem.runs)
    if count <= most:
        return np.arange(count)
    rough = row_squares(problem.whitened.regressors)
    if design is not None:
        at_design = _at_design(problem, problem.space.region.regressors(design), shares)
        rough = scores(problem.regressors, sensitivity_matrices(problem, at_design)[0])
    return np.union1d(np.argsort(-rough)[: most // 3], rng.permutation(count)[: most - most // 3])


def _proven(
    maximiser: SensitivityMaximiser, found: RegionCertificate, tolerance: float, monitor: Monitor
) -> RegionCertificate:
    return maximiser.with_proven_ceilings(
        found, tolerance, lambda rounds: rounds < _MOST_ROUNDS and not monitor.expired
    )


def _at_design(problem: DesignProblem, rows: Floats, shares: Floats) -> RegionCertificate:
    runs = [
        np.vstack([rows[block_type.new], problem.fixed[block_type.fixed]])
        for block_type in block_types(problem)
    ]
    return _certificate_at(
        problem, [_plain(problem, part).gram(np.ones(len(part))) for part in runs], shares
    )


def certificate_at_design(
    maximiser: SensitivityMaximiser, design: Floats, shares: Floats, monitor: Monitor
) -> RegionCertificate | None:
    """Build the certificate at the design's own information, or None if that cannot prove it
    optimal."""
    problem = maximiser.problem
    rows = problem.space.region.regressors(design)
    sampled = maximiser.with_sampled_ceilings(_at_design(problem, rows, shares), rows)
    if (
        -problem.criterion.excess(sampled.bound(problem), value_at(problem, design))
        > limits.OPTIMAL_GAP
    ):
        return None
    return _proven(maximiser, sampled, limits.OPTIMAL_GAP / (10 * problem.parameters), monitor)


def relaxed_certificate(
    maximiser: SensitivityMaximiser,
    design: Floats | None,
    shares: Floats,
    rng: np.random.Generator,
    monitor: Monitor,
) -> RegionCertificate | None:
    """Build the best certificate from an approximate design, with ceilings that hold.

    Returns None if the sensitivity function cannot be bounded over this region.
    """
    problem = maximiser.problem
    best = _by_moments(maximiser, shares, monitor.share(0.7))
    highest = best.bound(problem) if best else -np.inf
    if best and highest > -np.inf and _moments_suffice(maximiser, best):
        return best
    trials = []
    subset = _subset(problem, design, shares, rng)
    design = problem.space.sample[:0] if design is None else design
    rows = problem.space.region.regressors(design)
    if maximiser.polynomial:
        points = _mirrored(
            problem, maximiser.polynomial, np.vstack([problem.space.sample[subset], design])
        )
        trials.append(
            _multiplicative_algorithm(
                problem, points, np.full(points.size, np.inf), shares, monitor.share(0.5)
            )
        )
    if maximiser.is_general:
        extra = [] if problem.space.complete else [rows]
        extremes = maximiser.extremes
        if extra and extremes is not None and len(extremes) <= len(subset):
            extra.append(extremes)
        if maximiser.peaks_on_edges:
            extra.append(_best_on_edges(maximiser, rows, shares, monitor.share(0.3)))
        points = _plain(problem, np.vstack([problem.regressors[subset], *extra]))
        caps = problem.upper[subset] if problem.space.complete else np.full(points.size, np.inf)
        trials.append(
            _multiplicative_algorithm(
                problem, points, caps.astype(float), shares, monitor.share(0.4)
            )
        )
    worthwhile = 2 * _ROUGHLY * (problem.parameters if problem.criterion.logarithmic else 1)
    estimates = [maximiser.with_sampled_ceilings(trial, rows) for trial in trials]
    if (
        len(estimates) > 1
        and problem.criterion.excess(*(estimate.bound(problem) for estimate in estimates))
        < -worthwhile
    ):
        estimates.reverse()
    for estimate in estimates:
        if best is None or problem.criterion.excess(estimate.bound(problem), highest) > worthwhile:
            found = _proven(maximiser, estimate, _ROUGHLY, monitor)
            if (bound := found.bound(problem)) > highest:
                best = found
                highest = bound
    if problem.blocks.ratio and estimates:
        estimate = max(estimates, key=lambda found: found.bound(problem))
        if problem.criterion.excess(estimate.bound(problem), highest) > 5 * worthwhile:
            found = _with_squares(maximiser, estimate, monitor) or estimate
            best = found if found.squares.size and found.bound(problem) > highest else best
    return best


def _by_moments(
    maximiser: SensitivityMaximiser, shares: Floats, monitor: Monitor
) -> RegionCertificate | None:
    """Build the certificate of the moment relaxation, where walls or budgets call for it."""
    problem = maximiser.problem
    region = maximiser.region
    if problem.blocks.ratio or (region.is_box and not problem.on_counts):
        return None
    if not (polynomials := maximiser.semialgebraic) or polynomials.regressors is None:
        return None
    lifted = polynomials.regressors @ lifting(problem)
    rows = problem.whitened.criterion.weighted_rows(shares)
    objective = criterion_objective(problem, lifted[:, : problem.parameters], rows)
    found = solve_relaxation(problem, polynomials, objective, problem.parameters, True, monitor)
    if found is None:
        return None
    gram = problem.runs * lifted.T @ found.moment_matrix @ lifted
    certificate = _certificate_at(
        problem, [gram + _fixed_gram(problem, block_types(problem)[0])], shares
    )
    certificate = replace(certificate, squares=found.roots[None], prices=found.prices)
    return _proven(maximiser, certificate, 0.0, monitor)


def _moments_suffice(maximiser: SensitivityMaximiser, found: RegionCertificate) -> bool:
    """Whether the other bounds, which know no budgets and are slow in many dimensions, would lose.

    They may win if the moments leave something out: levels, or a wall that is no polynomial.
    """
    region = maximiser.region
    polynomials = maximiser.semialgebraic
    assert polynomials is not None
    degree = total_degrees(region)
    walls = region.nonlinear_inequalities
    has_all_walls = (degree[walls] <= 2 * polynomials.degree).all() and (
        len(walls) or not region.nonlinearly_constrained.any()
    )
    has_price = (found.prices * maximiser.problem.budgets[1] > 1e-3 * limits.FEASIBLE).any()
    is_whole = has_all_walls and region.continuous[polynomials.free].all()
    return bool(is_whole and (len(polynomials.free) > 3 or has_price))


def _with_squares(
    maximiser: SensitivityMaximiser, sampled: RegionCertificate, monitor: Monitor
) -> RegionCertificate | None:
    """Prove a certificate's ceilings by sums of squares, whatever its blocks."""
    problem = maximiser.problem
    if not (polynomials := maximiser.semialgebraic) or polynomials.regressors is None:
        return None
    squares = []
    for sensitivity in sensitivity_matrices(problem, sampled):
        size = float(scores(problem.regressors, sensitivity).max())
        objective = sensitivity_objective(polynomials.regressors @ sensitivity, size)
        if not (found := solve_relaxation(problem, polynomials, objective, 1.0, False, monitor)):
            return None
        squares.append(found.roots)
    prices = np.zeros(len(problem.on_counts))
    return _proven(
        maximiser, replace(sampled, squares=np.array(squares), prices=prices), 0, monitor
    )


def _best_on_edges(
    maximiser: SensitivityMaximiser, rows: Floats, shares: Floats, monitor: Monitor
) -> Floats:
    """Find the regressors of the points on the box's edges that an approximate design needs.

    Each round adds the edges' peaks of highest sensitivity to those that it has.
    """
    problem = maximiser.problem
    along = maximiser.region.regressors(edge_points(maximiser.region))
    chosen = np.vstack([rows, problem.regressors[:: 1 + problem.candidates // 300]])
    for _ in range(4):
        caps = np.full(len(chosen), np.inf)
        points = _plain(problem, chosen)
        found = _multiplicative_algorithm(problem, points, caps, shares, monitor, steps=250)
        reached = scores(along, sensitivity_matrices(problem, found)[0])
        chosen = np.vstack([chosen, along[np.argsort(-reached)[: 40 * problem.parameters]]])
    return chosen
