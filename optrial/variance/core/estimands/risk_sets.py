"""Who is at risk at each time of an event, and the Kaplan–Meier curves that follow from that.

A unit that is censored at the time of an event was still at risk of it. See Kaplan and Meier
(1958), "Nonparametric estimation from incomplete observations", JASA 53, 457–481.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.estimands.outcome import Outcome


@dataclass(frozen=True)
class RiskSets:
    """Weighted counts, as arms × times."""

    times: Floats
    """The distinct times of events in the whole trial, in order."""
    events: Floats
    survivors: Floats
    """Those at risk who did not have the event then."""

    @classmethod
    def of(cls, outcome: Outcome, members: Sequence[Ints], weights: Floats) -> "RiskSets":
        """Counts the `members` of each arm with these weights."""
        assert outcome.event is not None
        times, reached = outcome.event_times
        events, survivors = np.zeros((2, len(members), len(times)))
        for arm, units in enumerate(members):
            place = reached[units]
            ended = weights[units] * outcome.event[units]
            events[arm] = np.bincount(place, ended, len(times) + 1)[1:]
            leaving = np.bincount(place, weights[units] - ended, len(times) + 1)[1:]
            leaving = leaving + np.append(events[arm], 0.0)[1:]
            # Sums without any subtraction are exactly 0 once nobody is left.
            survivors[arm] = np.cumsum(leaving[::-1])[::-1]
        return cls(times, events, survivors)

    @cached_property
    def at_risk(self) -> Floats:
        """Those who were still followed, and free of the event, just before each time."""
        return self.events + self.survivors

    @cached_property
    def hazards(self) -> Floats:
        """The share of those at risk who had the event, or 0 if nobody was at risk."""
        return quotient(self.events, self.at_risk)

    @cached_property
    def curves(self) -> Floats:
        """Each arm's survival at the start, and just after each time: arms × (1 + times)."""
        steps = np.cumprod(1 - self.hazards, axis=1)
        return np.hstack([np.ones((len(steps), 1)), steps])


def quotient(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and 0 where the bottom is 0."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0))
