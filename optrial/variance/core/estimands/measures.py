"""The estimands that optrial reports.

To add a measure of effect, write its `Estimand` here and list it in `MEASURES`. It is then
estimated for every outcome, arm and subgroup, under every design, and is rechecked.
"""

from dataclasses import dataclass, replace

from optrial.errors import Warn
from optrial.numerics.linalg import Floats
from optrial.variance.core.estimands.estimand import Estimand, Linearisation
from optrial.variance.core.estimands.linear_estimator import LinearEstimator, Weighting


class AverageEffect(Estimand):
    """The mean outcome under the first exposure, less the mean under the second."""

    def linearise(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> Linearisation:
        """The outcomes themselves, since the estimate is linear in them."""
        return Linearisation(outcomes)


@dataclass(frozen=True)
class EffectCoefficient(AverageEffect):
    """One coefficient of the least-squares fit of the units' effects on covariates.

    It is a weighted average of the effects, so it differs from their mean only in its weights.
    """

    model: Floats
    """The model matrix of `effect_model`: all units × terms."""
    term: int
    name: str

    @property
    def labels(self) -> dict[str, str]:
        """The name of the term."""
        return {"term": self.name}

    def estimator(self, default: LinearEstimator) -> LinearEstimator:
        """The difference between the two arms' weighted least-squares coefficients."""
        return replace(default, model=self.model, term=self.term)


MEASURES: tuple[Estimand, ...] = (AverageEffect(),)
"""What is estimated for everyone and for each subgroup. The first leads the results."""
