"""A bound that is known by its structure, behind the interface of all bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.bounds.bound import Bound, BoundMatrices
from optrial.variance.core.bounds.structured.blocks import total_variance
from optrial.variance.core.bounds.structured.structure import SparseMatrices, Structure
from optrial.variance.core.bounds.structured.table_pairs import FAR_PAIRS
from optrial.variance.core.estimands.linear_estimator import (
    LinearEstimator,
    residuals_on,
)
from optrial.variance.core.experiment import padded_probabilities


@dataclass(frozen=True, kw_only=True)
class StructuredBound(Bound):
    """A bound for Horvitz–Thompson on the estimator's residuals, without any dense matrix."""

    structure: Structure

    @property
    def kept(self) -> Ints:
        """The units that can receive both exposures."""
        return self.structure.kept

    @cached_property
    def probabilities(self) -> Floats:
        """Each unit's probability of each exposure."""
        return padded_probabilities(
            self.kept, self.structure.probabilities, len(self.experiment.ids)
        )

    @property
    def for_residuals(self) -> BoundMatrices | None:
        """The sparse matrices of a network. Without one, the standard error needs no matrix."""
        if (network := self.structure.network) is None:
            return None
        return SparseMatrices(self.kept, self.structure.probabilities, network)

    @property
    def omits_far_pairs(self) -> bool:
        """Whether only the pairs that share a neighbour or a cluster were counted."""
        return self.structure.scope == FAR_PAIRS

    def null_variance(self, estimator: LinearEstimator, outcomes: Floats) -> float:
        """Horvitz–Thompson's variance on what the estimator's fit leaves of the outcomes."""
        count = len(self.kept)
        # Fitting slopes costs about a unit each, which the linearisation does not show.
        divisor = count * max(count - estimator.design.shape[1] + 1, 1)
        if estimator.fits != "nothing":
            outcomes = residuals_on(estimator.design, outcomes)
        if network := self.structure.network:
            stacked = np.tile(outcomes, (2, 1))
            return float(np.vdot(stacked, network.covariance @ stacked)) / divisor
        if count < len(estimator.present):
            of_kept = outcomes
            outcomes = np.zeros((len(estimator.present), of_kept.shape[1]))
            outcomes[self.kept] = of_kept
        if self.structure.form == "blockwise":
            return total_variance(self.experiment, outcomes) / divisor
        return float(np.vdot(outcomes, self.table_covariance @ outcomes)) / divisor
