"""The interface of a variance bound, whether it is held in dense matrices or by its structure.

Stack the potential outcomes in θ, with unit i under exposure e at index e·n + i. A linear estimator
has the variance θ'Aθ/n². That cannot be estimated, because it has products of outcomes that are
never observed together. A valid bound is a matrix B that is zero on those pairs, with B − A (the
slack) positive semidefinite. See Harshaw, Middleton and Sävje, "Optimized variance estimation under
interference and complex experimental designs", arXiv:2112.01709.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.covariance.table_covariance import table_covariance
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.quadratic_forms import Symmetric


class BoundMatrices(Protocol):
    """A and B over the potential outcomes of the `kept` units, as a variance estimate uses them."""

    @property
    def kept(self) -> Ints:
        """The units that can receive every exposure."""

    @property
    def covariance(self) -> Any:
        """A, dense or sparse."""

    @property
    def bound(self) -> Any:
        """B, or something that multiplies as B does."""

    def over_joint_probabilities(self, seen: Ints) -> Any:
        """The entries bₖₗ/Pₖₗ among the observed outcomes `seen`."""


@dataclass(frozen=True, kw_only=True)
class Bound(ABC):
    """A valid bound for the comparison of one arm, or exposure, with the control."""

    experiment: Experiment
    kind: str
    """The bound's name, such as `optimized` or `neyman`."""
    aimed: bool = False
    """Whether the spec changes the bound's objective from its default."""

    @property
    @abstractmethod
    def kept(self) -> Ints:
        """The units that can receive every exposure."""

    @property
    @abstractmethod
    def probabilities(self) -> Floats:
        """Each unit's probability of each exposure: exposures × all units, 0 unless it is kept."""

    @property
    def kept_probabilities(self) -> Floats:
        """The probabilities of the kept units alone: exposures × kept units."""
        return self.probabilities[:, self.kept]

    @property
    def for_estimator(self) -> BoundMatrices | None:
        """The bound on the estimator's exact variance, if that was computed."""
        return None

    @property
    @abstractmethod
    def for_residuals(self) -> BoundMatrices | None:
        """The bound for Horvitz–Thompson on the estimator's residuals, if that was computed."""

    def classical(self, for_residuals: bool) -> dict[str, BoundMatrices]:
        """The classical bounds that are valid and cheap here, by name, for comparison."""
        return {}

    @property
    def omits_far_pairs(self) -> bool:
        """Whether units that are far apart in a table of draws were taken to be independent."""
        return False

    @abstractmethod
    def null_variance(self, estimator: LinearEstimator, outcomes: Floats) -> float:
        """The variance if treatment has no effect, summed over `outcomes` (kept units × sets)."""

    @cached_property
    def table_covariance(self) -> Symmetric:
        """Under a table of draws, the covariance of the units' Horvitz–Thompson weights."""
        return table_covariance(self.experiment, self.probabilities)
