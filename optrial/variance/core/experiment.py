"""An experiment as the variance part sees it, and the moments of its estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optrial.errors import listing
from optrial.exposure.mapping import ArmExposure, Exposure, NeighbourExposure
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.variance.core.blocks import blocks_of
from optrial.variance.core.randomization import Randomization
from optrial.variance.estimators import Estimator

_APART = ((0, 1), (1, 0))


@dataclass(frozen=True)
class Experiment:
    """The units, how they are randomized, which exposures are compared, and by what estimator."""

    ids: Sequence[str]
    randomization: Randomization
    exposure: Exposure
    estimator: Estimator
    covariates: Floats
    """The model matrix, units × columns."""
    balanced: Floats | None = None
    """Covariates that the design balances. The variance estimate is erratic if it ignores them."""
    arms: list[str] | None = None
    """Their names, with the control first. None for two arms that are coded 0 and 1."""
    strata: Ints | None = None
    """Each unit's stratum, if `assign` made the draws."""

    @cached_property
    def contrasts(self) -> "list[Experiment]":
        """The experiment once for each arm that is compared with the control.

        There is only one if `contrast` compares two exposures of untreated units.
        """
        if len(self.arms or ()) <= 2:
            return [self]
        assert self.arms and isinstance(self.exposure, NeighbourExposure)
        arms = range(1, 2 if self.exposure.required_arms == (0, 0) else len(self.arms))
        return [replace(self, exposure=replace(self.exposure, arm=arm)) for arm in arms]

    @property
    def interference(self) -> bool:
        """Whether a unit's exposure may depend on the others' treatment."""
        exposure = self.exposure.base if isinstance(self.exposure, ArmExposure) else self.exposure
        return not isinstance(exposure, NeighbourExposure) or exposure.network.nnz > 0

    @property
    def compares_arms(self) -> bool:
        """Whether each exposure is a different arm, whatever the other units get."""
        if self.interference:
            return False
        exposure = self.exposure
        return not isinstance(exposure, NeighbourExposure) or exposure.required_arms in _APART

    @property
    def coefficients(self) -> Floats:
        """Each exposure's coefficient in the effect."""
        several = isinstance(self.exposure, ArmExposure) and self.exposure.coefficients
        return np.array(several or (1.0, -1.0))

    @cached_property
    def clusters(self) -> Ints:
        """Each unit's cluster. The units of a cluster always get the same treatment."""
        return self.randomization.cluster_labels()

    @cached_property
    def blocks(self) -> Ints | None:
        """Each unit's block, or None if the randomization has no blocks."""
        return blocks_of(self.randomization, self.strata)

    @property
    def variance_covariates(self) -> Floats:
        """The covariates of the assisted variance estimate: `model`, and what the design
        balances."""
        if self.balanced is None:
            return self.covariates
        return np.column_stack([self.covariates, self.balanced])


@dataclass(frozen=True)
class Moments:
    """A = Cov(V) and the joint observation probabilities P, over the `kept` units.

    Index e·n + i is kept unit i under exposure e.
    """

    covariance: Floats
    joint: Floats
    kept: Ints
    probabilities: Floats
    """exposures × units: the probabilities that the estimator's weights use."""
    method: str
    simulation_error: float = 0.0
    """The relative standard error of a simulated variance, for typical outcomes."""
    min_probability: float = 0.0

    @property
    def units(self) -> int:
        """The number of kept units."""
        return len(self.kept)

    @cached_property
    def unobservable(self) -> Bools:
        """Marks the pairs of outcomes that are observed together never, or too seldom to use."""
        hidden: Bools = (self.joint == 0) | (self.joint < self.min_probability * (1 - 1e-12))
        return hidden


def padded_probabilities(kept: Ints, probabilities: Floats, units: int) -> Floats:
    """The kept units' probabilities as exposures × all units, with 0 for the other units."""
    whole = np.zeros((len(probabilities), units))
    whole[:, kept] = probabilities
    return whole


def horvitz_thompson_covariance(joint: Floats) -> Floats:
    """Horvitz–Thompson's A for two exposures: aₖₗ = ±(Pₖₗ/πₖπₗ − 1), with minus across them.

    To first order it is also the covariance of the other named estimators, on their residuals.
    """
    probabilities = np.diag(joint)
    units = len(joint) // 2
    covariance = np.outer(probabilities, probabilities)
    np.divide(joint, covariance, out=covariance)
    covariance -= 1
    covariance[:units, units:] *= -1
    covariance[units:, :units] *= -1
    return covariance


def upper_pairs(marked: Bools) -> Ints:
    """The row and column of each marked entry above the diagonal: 2 × pairs, in row order."""
    rows, columns = np.nonzero(marked)
    return np.stack([rows, columns])[:, rows < columns]


def named_units(ids: Sequence[str], marked: Bools) -> str:
    """The ids of the marked units, listed for a message."""
    return listing(ids[unit] for unit in np.flatnonzero(marked).tolist())
