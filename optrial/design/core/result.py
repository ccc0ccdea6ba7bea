"""What the solvers return, and the evidence that comes with it."""

from dataclasses import dataclass

import numpy as np

from optrial.design.core.certificate.prior import StackedCertificate
from optrial.design.core.certificate.region import RegionCertificate
from optrial.design.core.certificate.tangent import Certificate
from optrial.design.core.proof import Proof
from optrial.numerics.linalg import Floats, Ints


@dataclass(frozen=True)
class Approximate:
    """Weights that sum to the number of runs, and the lower bound that they certify.

    It obeys the linear constraints on counts and ignores the others, which only lowers it.
    """

    certificate: Certificate
    bound: float

    @property
    def support(self) -> Ints:
        weights = self.certificate.weights
        return np.flatnonzero(weights > 1e-4 * weights.max())


@dataclass(frozen=True)
class Search:
    """A search's best design, its lower bound (infinite: infeasible), and whether it finished."""

    counts: Ints | None
    bound: float
    finished: bool
    nodes: int = 0
    proof: Proof | None = None


@dataclass(frozen=True)
class Start:
    """The best design that the heuristics found, if any, and the approximate design."""

    counts: Ints | None
    approximate: Approximate


@dataclass(frozen=True)
class Solution:
    counts: Ints
    value: float
    bound: float
    gap: float
    status: str
    method: str
    stopped: str
    nodes: int
    scope: str
    """What limits the proof, in words; empty if it covers the whole problem."""
    proof: Proof | None = None
    """It is stored apart, as tables."""


@dataclass(frozen=True)
class Placement:
    """A design on a region or in blocks: one point for each new run."""

    points: Floats
    value: float
    bound: float
    """Minus infinity if there is none."""
    certificate: RegionCertificate | StackedCertificate | None
    by_tree: bool
    """Whether the bound is a tree search's, and so above the certificate's."""
    method: str
    stopped: str
