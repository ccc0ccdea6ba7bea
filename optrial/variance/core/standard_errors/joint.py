"""The analysis of a contrast of any of the arms, such as a main effect in a factorial.

Without interference, the standard errors of `choice.py` apply to several arms as they do to two.
A bound covers only one arm against the control. But a contrast is a sum of such comparisons, and by
Minkowski's inequality its standard error is at most the sum of theirs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optrial.errors import Warn
from optrial.exposure.mapping import ArmExposure, NeighbourExposure
from optrial.numerics.linalg import Floats
from optrial.variance.core.bounds.structured.bound import StructuredBound
from optrial.variance.core.bounds.structured.structure import Structure
from optrial.variance.core.estimands.linear_estimator import LinearEstimator, Weighting
from optrial.variance.core.standard_errors.choice import Basis, Plan
from optrial.variance.core.standard_errors.method import UNKNOWN, VarianceEstimate, VarianceMethod


@dataclass(frozen=True)
class JointPlan(Plan):
    """The plan for one contrast, among the units that could have been in each of its arms."""

    pairs: list[tuple[float, Plan]]
    """The coefficient of each of its arms but the control, and that arm's own plan."""

    @classmethod
    def of(cls, plans: Sequence[Plan], coefficients: Mapping[int, float]) -> "JointPlan":
        """`plans` has one for each arm but the control, and `coefficients` go by arm's number."""
        pairs = [(size, plans[arm - 1]) for arm, size in coefficients.items() if arm]
        first = pairs[0][1]
        base = first.experiment.exposure
        assert isinstance(base, NeighbourExposure)
        exposure = ArmExposure(base, tuple(coefficients), tuple(coefficients.values()))
        probabilities = np.array(
            [
                plans[arm - 1].bound.probabilities[0] if arm else first.bound.probabilities[1]
                for arm in coefficients
            ]
        )
        kept = np.flatnonzero(probabilities.min(axis=0) > 0)
        bound = StructuredBound(
            experiment=replace(first.experiment, exposure=exposure),
            kind=first.bound.kind,
            structure=Structure("table", kept, probabilities[:, kept], slack_trace=None),
        )
        return cls(bound, pairs)

    @cached_property
    def basis(self) -> Basis:
        """That of its arms."""
        return self.pairs[0][1].basis

    def allows_unbiased(self, estimator: LinearEstimator) -> bool:
        """No bound was found for the contrast itself."""
        return False

    def _from_bound(self, estimator: LinearEstimator) -> VarianceMethod:
        return _SumOfPairs(estimator, self.pairs)


@dataclass(frozen=True)
class _SumOfPairs:
    """The sum of the standard errors of each arm against the control, times its coefficient."""

    estimator: LinearEstimator
    pairs: list[tuple[float, Plan]]

    def __call__(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> VarianceEstimate:
        # If the control is not compared, its outcomes cancel, and 0 adds least to the sum.
        outcomes = np.where(weighting.labels >= 0, outcomes, 0.0)
        errors = []
        dfs = []
        for coefficient, plan in self.pairs:
            pair = replace(
                self.estimator,
                experiment=replace(self.estimator.experiment, exposure=plan.experiment.exposure),
                probabilities=plan.everyone.probabilities,
            )
            if (of_pair := pair.weighting(weighting.arms)) is None:
                return UNKNOWN
            variance, df = plan.methods(pair, True)[plan.bound.kind](of_pair, outcomes, warn)
            errors.append(abs(coefficient) * np.sqrt(variance))
            dfs.append(df)
        return VarianceEstimate(float(np.sum(errors) ** 2), min(dfs))
