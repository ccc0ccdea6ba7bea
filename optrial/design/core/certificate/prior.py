"""The inequality of `tangent.py` at every node of a prior.

With t_s = ⟨M_s, W_s⟩, Jensen's and Cauchy's inequalities turn the nodes' bounds into one in
Σ π_s t_s, so a run's score is the mean of its scores at the nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optrial import limits
from optrial.design.core.certificate.tangent import most_score
from optrial.design.core.prior import StackedLayout
from optrial.design.core.region.boxes import Boxes, fits_boxes
from optrial.design.core.region.subdivision import subdivided_maximum
from optrial.numerics.linalg import Floats

_CHUNK = 2_000_000


@dataclass(frozen=True)
class StackedCertificate:
    roots: Floats
    """S = root root' at each node, triangular and whitened."""
    shares: Floats
    """On the criterion's blocks."""
    prices: Floats
    """On the constraints; only for a list."""
    ceiling: float = 0.0
    """The most that the new runs' scores can sum to."""
    rounds: int = 0


def _level_and_probes(
    layout: StackedLayout, certificate: StackedCertificate
) -> tuple[float, Floats]:
    """The probes are in the user's coordinates, and carry the nodes' weights."""
    roots = certificate.roots
    criterion = layout.problem.criterion
    levels = 2 * np.log(np.abs(np.diagonal(roots, axis1=1, axis2=2))).sum(axis=1)
    probes = roots
    if not criterion.logarithmic:
        shares = np.repeat(certificate.shares / certificate.shares.sum(), np.diff(criterion.starts))
        moved = np.linalg.qr(layout.white_targets * np.sqrt(shares)[:, None], mode="r") @ roots
        levels = (moved**2).sum(axis=(1, 2))
        probes = roots @ moved.mT
    return float(layout.weights @ levels), layout.whiteners @ probes * np.sqrt(layout.weights)[
        :, None, None
    ]


def point_scores(layout: StackedLayout, certificate: StackedCertificate, points: Floats) -> Floats:
    probes = _level_and_probes(layout, certificate)[1]
    parts = np.array_split(points, 1 + len(points) * probes.size // _CHUNK)
    return np.concatenate(
        [((layout.rows_at(part) @ probes) ** 2).sum(axis=(1, 2, 3)) for part in parts]
    )


def sampled(
    layout: StackedLayout, certificate: StackedCertificate, points: Floats
) -> StackedCertificate:
    """With the ceiling that these points reach; for a list, with one that holds."""
    problem = layout.problem
    if not layout.complete:
        return replace(
            certificate,
            ceiling=problem.runs * float(point_scores(layout, certificate, points).max()),
        )
    (most, allowed) = layout.budgets
    prices = np.maximum(certificate.prices, 0)
    net = point_scores(layout, certificate, layout.sample) - layout.costs_at(layout.sample) @ prices
    return replace(
        certificate,
        ceiling=most_score(net, problem.upper, problem.runs) + float(prices @ (most + 2 * allowed)),
    )


def completed(
    layout: StackedLayout,
    certificate: StackedCertificate,
    tolerance: float,
    goes_on: Callable[[int], bool],
) -> StackedCertificate:
    """With a ceiling that holds over the whole region, if need be an infinite one."""
    if layout.complete:
        return sampled(layout, certificate, layout.sample)
    if not fits_boxes(layout.region):
        return replace(certificate, ceiling=np.inf)
    responses = layout.fixed_rows.shape[2]
    runs = layout.problem.runs
    probes = np.kron(np.eye(responses), _level_and_probes(layout, certificate)[1])
    boxes = Boxes(layout.region.closure, np.pad(probes, ((0, 0), (0, 1), (0, 0))), layout.nodes)
    batch = int(np.clip(3e4 / len(layout.nodes), 30, 1000))
    found, rounds = subdivided_maximum(boxes, batch, certificate.ceiling / runs, tolerance, goes_on)
    return replace(certificate, ceiling=runs * found, rounds=rounds)


def stacked_bound(layout: StackedLayout, certificate: StackedCertificate) -> float:
    """In the user's units, given that the ceiling holds."""
    (level, probes) = _level_and_probes(layout, certificate)
    size = layout.problem.parameters
    total = certificate.ceiling + float(((layout.fixed_rows @ probes) ** 2).sum())
    if not 0 < total < np.inf:
        return -np.inf
    unit = layout.whiteners / np.linalg.norm(layout.whiteners, axis=2, keepdims=True)
    spread = np.linalg.cond(unit).max() * np.linalg.cond(certificate.roots).max()
    rounding = 8 * limits.ROUNDING * (size * spread + layout.problem.runs + len(layout.nodes))
    level = level - rounding * abs(level)
    total = total * (1 + rounding)
    if layout.problem.criterion.logarithmic:
        return float(level - size * np.log(total / size)) + layout.shift
    return float(max(level, 0) ** 2 / total)
