"""Which estimands an outcome gets.

To add a measure of effect, write its `Estimand` in a module beside this one, and return it from
here. It is then estimated for every arm, comparison and subgroup, under every design.
"""

from collections.abc import Sequence

from optrial.variance.core.estimands.compliers import ComplierEffect
from optrial.variance.core.estimands.estimand import Estimand
from optrial.variance.core.estimands.hazard_ratio import HazardRatio
from optrial.variance.core.estimands.means import AverageEffect, MeanContrast
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.survival import RestrictedMean, Survival


def estimands_for(
    outcome: Outcome, measures: Sequence[str], horizon: float | None
) -> list[Estimand]:
    """The estimands for everyone and for each subgroup, in the order of their rows."""
    if outcome.event is not None:
        at_horizon = [] if horizon is None else [Survival(horizon), RestrictedMean(horizon)]
        return [HazardRatio(), *at_horizon]
    plain = outcome.denominators is None
    means: list[Estimand] = [
        AverageEffect() if plain and measure == "difference" else MeanContrast(measure)
        for measure in measures
    ]
    return means if outcome.received is None else [*means, ComplierEffect()]
