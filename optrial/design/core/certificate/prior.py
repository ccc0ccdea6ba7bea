"""The equivalence theorem's bound for a Bayesian design: `equivalence.py` at every node of a prior.

With t_s = ⟨M_s, W_s⟩, Jensen's and Cauchy's inequalities turn the nodes' bounds into one in Σ π_s
t_s. So a run's score is the prior mean of its sensitivities at the nodes, as in Chaloner and Larntz
(1989, Optimal Bayesian design applied to logistic regression experiments, Journal of Statistical
Planning and Inference 21).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optrial import limits
from optrial.design.core.certificate.equivalence import equivalence_bound, largest_total
from optrial.design.core.points import rows_at
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.boxes import Boxes, fits_boxes
from optrial.design.core.region.subdivision import subdivided_maximum
from optrial.numerics.linalg import Floats
from optrial.stored_names import stored_as

_CHUNK = 2_000_000


@stored_as("StackedCertificate")
@dataclass(frozen=True)
class PriorCertificate:
    """The certificate for a Bayesian or multiresponse design."""

    roots: Floats
    """S = root root' at each node, triangular and whitened."""
    shares: Floats
    """Weights on the criterion's blocks, whose mean is G."""
    prices: Floats
    """The Lagrange multipliers of the constraints on the counts. They are used only on a list."""
    ceiling: float = 0.0
    """The most that the new runs' scores can sum to."""
    rounds: int = 0
    """The rounds of subdivision that the ceiling took."""

    def bound(self, problem: DesignProblem) -> float:
        """The value, in the user's units, that no design is below, given that the ceiling holds."""
        prior = problem.prior
        level, sensitivities = _level_and_sensitivities(problem, self)
        total = self.ceiling + float(((prior.fixed_rows @ sensitivities) ** 2).sum())
        if not 0 < total < np.inf:
            return -np.inf
        unit = prior.whiteners / np.linalg.norm(prior.whiteners, axis=2, keepdims=True)
        spread = np.linalg.cond(unit).max() * np.linalg.cond(self.roots).max()
        rounding = (
            8 * limits.ROUNDING * (problem.parameters * spread + problem.runs + len(prior.nodes))
        )
        level = level - rounding * abs(level)
        return float(equivalence_bound(problem, level, total * (1 + rounding))) + prior.shift


def _level_and_sensitivities(
    problem: DesignProblem, certificate: PriorCertificate
) -> tuple[float, Floats]:
    """Compute the prior mean of ⟨S, G⟩ or log det S, and a matrix P_s for each node.

    A run's score is Σ ‖f_s @ P_s‖². The matrices are in the user's coordinates, and include the
    nodes' weights.
    """
    prior = problem.prior
    roots = certificate.roots
    criterion = problem.criterion
    levels = 2 * np.log(np.abs(np.diagonal(roots, axis1=1, axis2=2))).sum(axis=1)
    sensitivities = roots
    if not criterion.logarithmic:
        shares = np.repeat(certificate.shares / certificate.shares.sum(), np.diff(criterion.starts))
        moved = np.linalg.qr(prior.white_targets * np.sqrt(shares)[:, None], mode="r") @ roots
        levels = (moved**2).sum(axis=(1, 2))
        sensitivities = roots @ moved.mT
    weighted = prior.whiteners @ sensitivities * np.sqrt(prior.weights)[:, None, None]
    return float(prior.weights @ levels), weighted


def point_scores(problem: DesignProblem, certificate: PriorCertificate, points: Floats) -> Floats:
    """Evaluate the prior mean of the sensitivity function at each point."""
    sensitivities = _level_and_sensitivities(problem, certificate)[1]
    parts = np.array_split(points, 1 + len(points) * sensitivities.size // _CHUNK)
    return np.concatenate(
        [((rows_at(problem, part) @ sensitivities) ** 2).sum(axis=(1, 2, 3)) for part in parts]
    )


def with_sampled_ceiling(
    problem: DesignProblem, certificate: PriorCertificate, points: Floats
) -> PriorCertificate:
    """Set the ceiling to what these points reach, which may be too low for the whole region.

    On a list, every candidate is used instead, and the ceiling holds.
    """
    space = problem.space
    if not space.complete:
        return replace(
            certificate,
            ceiling=problem.runs * float(point_scores(problem, certificate, points).max()),
        )
    most, allowed = problem.budgets
    prices = np.maximum(certificate.prices, 0)
    net = point_scores(problem, certificate, space.sample) - space.costs_at(space.sample) @ prices
    return replace(
        certificate,
        ceiling=largest_total(net, problem.upper, problem.runs)
        + float(prices @ (most + 2 * allowed)),
    )


def with_proven_ceiling(
    problem: DesignProblem,
    certificate: PriorCertificate,
    tolerance: float,
    may_continue: Callable[[int], bool],
) -> PriorCertificate:
    """Set a ceiling that holds over the whole region. It is infinite if none can be found."""
    if problem.space.complete:
        return with_sampled_ceiling(problem, certificate, problem.space.sample)
    if not fits_boxes(problem.space.region):
        return replace(certificate, ceiling=np.inf)
    runs = problem.runs
    prior = problem.prior
    sensitivities = np.kron(
        np.eye(prior.responses), _level_and_sensitivities(problem, certificate)[1]
    )
    boxes = Boxes(
        problem.space.region.closure,
        np.pad(sensitivities, ((0, 0), (0, 1), (0, 0))),
        prior.nodes,
    )
    batch = int(np.clip(3e4 / len(prior.nodes), 30, 1000))
    found, rounds = subdivided_maximum(
        boxes, batch, certificate.ceiling / runs, tolerance, may_continue
    )
    return replace(certificate, ceiling=runs * found, rounds=rounds)
