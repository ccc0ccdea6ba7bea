"""What the engines return: an exact design with its evidence, and the steps towards it."""

from dataclasses import dataclass, field

import numpy as np

from optrial.design.core.certificate.equivalence import Certificate
from optrial.design.core.certificate.tangent import ListCertificate
from optrial.design.core.proof import Proof
from optrial.numerics.linalg import Floats, Ints
from optrial.stored_names import stored_as


@stored_as("Solution")
@dataclass(frozen=True, kw_only=True)
class ExactDesign:
    """The best design that an engine found, and how far from optimal it can be."""

    counts: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The new runs at each candidate, unless the problem is `by_points`."""
    points: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """Each new run's point, if the problem is `by_points`."""
    value: float
    bound: float
    """No design's value is below this. Minus infinity if nothing is known."""
    gap: float = np.inf
    status: str = "feasible"
    """Or `optimal`, if the gap is closed."""
    method: str
    stopped: str
    """Why the search ended."""
    certificate: Certificate | None = None
    """For a design of points. That for counts is the approximate design's, in `Start`."""
    by_tree: bool = False
    """For a design of points, whether branch and bound raised the bound above the certificate's."""
    nodes: int = 0
    scope: str = ""
    """What limits the proof, in words; empty if it covers the whole problem."""
    proof: Proof | None = None
    """The branch and bound's record. It is stored apart, as tables."""
    proof_seconds: float | None = None
    """If a proof was given up, an estimate of how long it would take."""


@stored_as("Placement")
@dataclass(frozen=True)
class StoredPointDesign(ExactDesign):
    """Some stores hold a design of points under this name, without a `gap` or a `status`."""


@dataclass(frozen=True)
class Approximate:
    """An approximate design (weights that sum to the number of runs), and the bound that it gives.

    It obeys the linear constraints on counts and ignores the others, which only lowers the bound.
    """

    certificate: ListCertificate
    bound: float

    @property
    def support(self) -> Ints:
        """The candidates that have more than a trace of weight."""
        weights = self.certificate.weights
        return np.flatnonzero(weights > 1e-4 * weights.max())


@dataclass(frozen=True)
class Start:
    """The best design on a list that the heuristics found, if any, and the approximate design."""

    counts: Ints | None
    approximate: Approximate


@dataclass(frozen=True)
class Search:
    """A search's best counts, its lower bound (infinite: infeasible), and whether it finished."""

    counts: Ints | None
    bound: float
    finished: bool
    nodes: int = 0
    proof: Proof | None = None
