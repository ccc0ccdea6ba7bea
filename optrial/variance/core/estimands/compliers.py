"""The effect among compliers: the units that take the treatment only if they are assigned to it.

It is the effect of assignment on the outcome, over its effect on taking the treatment. That assumes
that assignment acts only through what is received, and makes nobody do the opposite. See Angrist,
Imbens and Rubin (1996), "Identification of causal effects using instrumental variables", JASA 91,
444–455.
"""

import numpy as np

from optrial.errors import Warn
from optrial.variance.core.estimands.estimand import Estimand, Linearisation, UndefinedError
from optrial.variance.core.estimands.links import IDENTITY
from optrial.variance.core.estimands.means import ArmRates
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.estimands.uneven_weights import with_leverage


class ComplierEffect(Estimand):
    """Wald's quotient τ, whose pseudo-outcome is (y − τ·received) over the effect on `received`."""

    @property
    def labels(self) -> dict[str, str]:
        """The name of the measure."""
        return {"measure": "complier"}

    def linearise(self, sample: WeightedSample, warn: Warn) -> Linearisation:
        """For a rate, uptake is the share of `per` that belongs to those who were treated."""
        outcome = sample.outcome
        assert outcome.received is not None
        if not sample.compares_mixtures:
            raise UndefinedError(
                "This contrast does not compare two groups of arms, so it has no compliers."
            )
        taken = outcome.received if outcome.per is None else outcome.received * outcome.per
        rates = ArmRates(sample, outcome.values)
        uptake = ArmRates(sample, taken)
        first_stage = sample.effect(uptake.means, IDENTITY)
        received = outcome.received[sample.seen]
        if not np.ptp(received) or abs(first_stage) <= 1e-10 * np.abs(received).max():
            raise UndefinedError(
                "`received` is on average the same in these arms, so no compliers can be seen."
            )
        if first_stage < 0:
            warn(
                "`received` is lower in the treated arm than in the one that it is compared with."
                " Check that it marks those who took the treatment."
            )
        effect = sample.effect(rates.means, IDENTITY) / first_stage
        slopes = np.full(len(sample.contrast), 1 / first_stage)
        denominator, most_df = with_leverage(sample, uptake.influence(slopes))
        numerator = with_leverage(sample, rates.influence(slopes))[0]
        return Linearisation(
            estimate=effect,
            pseudo_outcomes=numerator - effect * denominator,
            sides=sample.sides(rates.means),
            widening=rates.widening(slopes, IDENTITY),
            most_df=most_df,
            denominator=denominator,
        )
