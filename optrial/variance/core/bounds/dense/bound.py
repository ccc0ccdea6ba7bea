"""A bound that is held as a dense matrix, for any design, exposures and estimator."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.errors import InputError
from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.bounds.bound import Bound, BoundMatrices
from optrial.variance.core.bounds.dense.classical import aronow_samii, neyman
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.experiment import (
    Experiment,
    Moments,
    horvitz_thompson_covariance,
    padded_probabilities,
)
from optrial.variance.estimators import rule_of


def residual_covariance(experiment: Experiment, moments: Moments) -> Floats | None:
    """Horvitz–Thompson's A, which applies to the estimator's residuals.

    It is None if that is the estimator's own A, or if the estimator is a user's function.
    """
    if rule_of(experiment.estimator) is None or moments.method == "closed form":
        return None
    covariance = horvitz_thompson_covariance(moments.joint)
    return None if np.allclose(covariance, moments.covariance, 1e-9, 1e-9) else covariance


@dataclass(frozen=True)
class DenseMatrices:
    """A, P and B as dense arrays over the potential outcomes of the `kept` units."""

    kept: Ints
    covariance: Floats
    joint: Floats
    bound: Floats

    def over_joint_probabilities(self, seen: Ints) -> Floats:
        """The entries bₖₗ/Pₖₗ among the observed outcomes `seen`."""
        block = self.bound[seen][:, seen]
        joint = self.joint[seen][:, seen]
        return np.asarray(np.divide(block, joint, out=block, where=joint > 0))


@dataclass(frozen=True, kw_only=True)
class DenseBound(Bound):
    """The matrix B, with the moments for which it was found."""

    moments: Moments
    matrix: Floats
    linearised: Floats | None = None
    """The same kind of bound for the `residual_covariance`, which has no simulation error."""

    @property
    def kept(self) -> Ints:
        """The units that can receive every exposure."""
        return self.moments.kept

    @cached_property
    def probabilities(self) -> Floats:
        """Each unit's probability of each exposure."""
        return padded_probabilities(self.kept, self.moments.probabilities, len(self.experiment.ids))

    @property
    def for_estimator(self) -> BoundMatrices:
        """The bound that was solved for, and that the results describe."""
        return self._with(self.moments.covariance, self.matrix)

    @property
    def for_residuals(self) -> BoundMatrices | None:
        """None for a user's estimator, or for a user's bound on other than Horvitz–Thompson."""
        if self._residual_covariance is None:
            return self.for_estimator if rule_of(self.experiment.estimator) else None
        if self.linearised is None:
            return None
        return self._with(self._residual_covariance, self.linearised)

    def classical(self, for_residuals: bool) -> dict[str, BoundMatrices]:
        """Aronow and Samii's bound, and Neyman's where it is valid."""
        if for_residuals and self._residual_covariance is not None:
            return self._classical_for_residuals
        return self._classical_for_estimator

    def null_variance(self, estimator: LinearEstimator, outcomes: Floats) -> float:
        """θ'Aθ/n², where θ repeats the outcomes under every exposure."""
        stacked = np.tile(outcomes, (len(self.moments.probabilities), 1))
        return float(np.vdot(stacked, self.moments.covariance @ stacked)) / len(outcomes) ** 2

    @cached_property
    def _residual_covariance(self) -> Floats | None:
        return residual_covariance(self.experiment, self.moments)

    @cached_property
    def _classical_for_estimator(self) -> dict[str, BoundMatrices]:
        return self._classical(self.moments.covariance)

    @cached_property
    def _classical_for_residuals(self) -> dict[str, BoundMatrices]:
        assert self._residual_covariance is not None
        return self._classical(self._residual_covariance)

    def _classical(self, covariance: Floats) -> dict[str, BoundMatrices]:
        unobservable = self.moments.unobservable
        bounds = {"aronow_samii": aronow_samii(covariance, unobservable)}
        if len(self.moments.probabilities) == 2:
            with suppress(InputError):
                bounds["neyman"] = neyman(covariance, unobservable, str)
        return {name: self._with(covariance, bound) for name, bound in bounds.items()}

    def _with(self, covariance: Floats, bound: Floats) -> DenseMatrices:
        return DenseMatrices(
            kept=self.kept, covariance=covariance, joint=self.moments.joint, bound=bound
        )
