"""What a variance estimate misses when only a handful of units show how the outcome varies.

A few events say little about their spread, and none say nothing. The correction adds two successes
and two failures, as in Agresti and Coull (1998), The American Statistician 52, 119–126, but to the
variance alone. One of each covered only 88% at worst in lopsided trials.
"""

from typing import NamedTuple

import numpy as np

from optrial.numerics.linalg import Floats, Ints

FEW_EVENTS = 5
"""With fewer units than this at one of an outcome's two values, an arm's variance is corrected."""

_TWO_VALUED = (
    f"the outcome has two values and fewer than {FEW_EVENTS} units show how it varies in an arm or"
    " within blocks. The variance is computed as if two more units had each value"
)
FEW_IN_AN_ARM = (
    f"an arm, or the comparison within blocks, rests on fewer than {FEW_EVENTS} units with an"
    " event. The variance allows for events that could have happened"
)


class Widening(NamedTuple):
    """What to add to a variance estimate, and why."""

    extra: float = 0.0
    """For the arms that have few events."""
    step: float = 0.0
    """The variance that a single event brings."""
    least: float = 0.0
    """A floor for the variance."""
    reason: str = FEW_IN_AN_ARM

    def added_to(self, variance: float) -> float:
        """The addition to this variance estimate.

        Blocks can leave as little to go on as rare events do, as when few pairs are discordant. The
        variance is then that of fewer than FEW_EVENTS events, and gets that of two more.
        """
        thin = variance < (FEW_EVENTS - 0.5) * self.step
        below = self.least - variance if 0 <= variance < self.least else 0.0
        return max(self.extra, 2 * self.step * thin, below)

    def scaled(self, factor: float) -> "Widening":
        """For the estimate times `factor`."""
        square = factor**2
        return Widening(self.extra * square, self.step * square, self.least * square, self.reason)


class ClusterWeights(NamedTuple):
    """An arm's weights, if the units of a cluster all had the same outcome."""

    squares: float
    """The variance of the weighted sum, for an outcome of variance 1."""
    effective: float
    """Kish's effective number of clusters."""

    @classmethod
    def of(cls, weights: Floats, clusters: Ints) -> "ClusterWeights":
        """From the arm's units' weights, which are not negative, and their clusters."""
        totals = np.bincount(clusters, weights)
        squares = float(totals @ totals)
        return cls(squares, float(totals.sum() ** 2 / squares))


def effective_units(weights: Floats) -> float:
    """Kish's effective sample size, (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def padded_variance(share: float, count: float) -> float:
    """The variance of one 0/1 outcome, with two more of each value among `count`."""
    padded = (count * share + 2) / (count + 4)
    return padded * (1 - padded)


def two_values(values: Floats) -> tuple[float, float] | None:
    """The outcome's two values, if it has just two. One that is all 0 or all 1 has two."""
    low = float(values.min(initial=np.inf))
    high = float(values.max(initial=-np.inf))
    if low == high and low in (0, 1):
        return 0.0, 1.0
    return (low, high) if low < high and ((values == low) | (values == high)).all() else None


def two_valued_widening(
    labels: Ints,
    weights: Floats,
    values: Floats,
    clusters: Ints,
    slopes: Floats | None = None,
    ends: tuple[float, ...] = (),
) -> Widening | None:
    """The correction for Σ weights × values, or None unless the outcome has two values.

    `slopes` take each arm's mean to a link's scale. An arm near one of the link's `ends` needs no
    correction, since the link already makes its variance large.
    """
    if (pair := two_values(values[labels >= 0])) is None:
        return None
    low, high = pair
    slopes = np.ones(labels.max() + 1) if slopes is None else np.abs(slopes)
    extra = 0.0
    steps = []
    for arm, slope in enumerate(slopes):
        units = np.flatnonzero(labels == arm)
        events = values[units] == high
        sizes = np.abs(weights[units])
        steps += [np.mean(sizes**2)] if len(units) else []
        usual = high if 2 * events.sum() > len(events) else low
        if sizes.any() and min(events.sum(), (~events).sum()) < FEW_EVENTS and usual not in ends:
            squares, count = ClusterWeights.of(sizes, clusters[units])
            share = sizes @ events / sizes.sum()
            counted = share * (1 - share) * count / max(count - 1, 1)
            extra += slope**2 * squares * max(padded_variance(share, count) - counted, 0.0)
    step = float(np.mean(steps) * slopes.min() ** 2)
    return Widening(float(extra), step, reason=_TWO_VALUED).scaled(high - low)


def event_sizes(values: Floats) -> Floats:
    """The outcomes above 0, or else a single 1: what a further event would be like."""
    return values[values > 0] if values.any() else np.ones(1)


def sparse_widening(
    labels: Ints, weights: Floats, values: Floats, clusters: Ints, slopes: Floats, on_a_link: bool
) -> Widening:
    """The correction for counts or amounts that are 0 for most units of an arm, and all but a few.

    Such an arm's variance gets that of two more events, of the sizes seen in all arms. On a link's
    scale it is large already, and gets only the spread of those sizes, which its few cannot show.
    """
    seen = values[labels >= 0]
    if seen.min() != 0:
        return Widening()
    sizes = event_sizes(seen)
    extra = 0.0
    for arm, slope in enumerate(slopes):
        units = np.flatnonzero(labels == arm)
        events = np.count_nonzero(values[units])
        if events >= min(FEW_EVENTS, len(units) / 2) or not weights[units].any():
            continue
        squares, count = ClusterWeights.of(np.abs(weights[units]), clusters[units])
        spread = 2 * np.mean(sizes**2)
        if on_a_link:
            spread = (
                events * np.var(sizes / sizes.mean()) * np.mean(event_sizes(values[units]) ** 2)
            )
        extra += slope**2 * spread * squares / count
    step = np.mean(weights[labels >= 0] ** 2) * (sizes.min() * np.abs(slopes).min()) ** 2
    return Widening(float(extra), float(step))
