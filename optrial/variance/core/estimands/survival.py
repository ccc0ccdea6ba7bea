"""Survival at a horizon, and the restricted mean survival time, from each arm's Kaplan–Meier curve.

The pseudo-outcome is a unit's influence on its arm's curve (Reid 1981, "Influence functions for
censored data", Annals of Statistics 9, 78–92), whose sum of squares is Greenwood's variance. The
curves have the design's weights. Covariates enter in one step, by regressing the influence on them.
Censoring must be independent of the time to the event within each arm.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.estimands.estimand import Estimand, Linearisation, UndefinedError
from optrial.variance.core.estimands.links import IDENTITY
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.rare_events import (
    FEW_EVENTS,
    ClusterWeights,
    Widening,
    padded_variance,
)
from optrial.variance.core.estimands.risk_sets import RiskSets, quotient
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.estimands.uneven_weights import with_leverage


class BeyondFollowUpError(UndefinedError):
    """An arm's curve ends before the horizon."""


@dataclass(frozen=True)
class _Arm:
    """The units of one arm that have any weight, and its survival at the horizon."""

    times: Floats
    happened: Floats
    weights: Floats
    """They add up to 1."""
    clusters: Ints
    influence: Floats
    survival: float


@dataclass(frozen=True)
class _CurveSummary(Estimand):
    """The contrast of a figure that is linear in each arm's curve up to the horizon."""

    horizon: float

    @abstractmethod
    def _step_weights(self, times: Floats) -> Floats:
        """The weight of the curve's value before the first of these times, and after each."""

    @abstractmethod
    def _uncensored_variance(self, times: Floats, curve: Floats) -> float:
        """The variance of one unit's figure, if it were followed to the horizon."""

    @abstractmethod
    def _shortfall(self, arm: _Arm) -> float:
        """What the variance of the arm's figure lacks, if it rests on few units."""

    def _curves(self, risk: RiskSets) -> tuple[Floats, Floats]:
        """The times of events up to the horizon, and the curves that far."""
        count = np.searchsorted(risk.times, self.horizon, side="right")
        return risk.times[:count], risk.curves[:, : count + 1]

    def _influence(self, risk: RiskSets, arm: int, outcome: Outcome, units: Ints) -> Floats:
        """The derivative of the arm's figure in the weight of each of these units."""
        assert outcome.event is not None
        times, curves = self._curves(risk)
        count = len(times)
        # An event lowers all of the figure that comes after it, in proportion.
        remaining = np.cumsum((self._step_weights(times) * curves[arm])[:0:-1])[::-1]
        jumps = quotient(remaining, risk.survivors[arm, :count])
        expected = np.cumsum(np.append(0.0, jumps * risk.hazards[arm, :count]))
        reached = outcome.event_times[1][units]
        own_jump = np.concatenate([[0.0], jumps, [0.0]])[np.minimum(reached, count + 1)]
        influence = expected[np.minimum(reached, count)] - outcome.event[units] * own_jump
        return np.asarray(influence * outcome.unit_weights[units])

    def linearise(self, sample: WeightedSample, warn: Warn) -> Linearisation:
        """Each unit's influence on its arm's figure."""
        outcome = sample.outcome
        risk = sample.risk_sets
        times, curves = self._curves(risk)
        others = np.flatnonzero(sample.estimator.present & (sample.weighting.labels < 0))
        influence = np.zeros(len(outcome.values))
        for arm, units in enumerate(sample.members):
            influence[units] = self._influence(risk, arm, outcome, units)
            if len(others):
                influence[others] += self._influence(risk, arm, outcome, others) / len(curves)
        pseudo_outcomes, most_df = with_leverage(sample, influence)
        arms = [_arm(sample, k, influence, curve[-1]) for k, curve in enumerate(curves)]
        self._require_follow_up(arms)
        figures = curves @ self._step_weights(times) + sample.arm_means(influence)
        squares = sample.contrast**2
        return Linearisation(
            estimate=sample.effect(figures, IDENTITY),
            pseudo_outcomes=pseudo_outcomes,
            sides=sample.sides(figures),
            widening=self._widening(sample, float(squares @ [self._shortfall(a) for a in arms])),
            most_df=most_df,
            maturity=self._maturity(arms, times, curves),
        )

    def _widening(self, sample: WeightedSample, extra: float) -> Widening:
        return Widening(extra)

    def _maturity(self, arms: list[_Arm], times: Floats, curves: Floats) -> float:
        uncensored = sum(self._uncensored_variance(times, curve) for curve in curves)
        found = sum(arm.weights @ arm.influence**2 for arm in arms)
        return min(float(uncensored / found), 1.0) if uncensored > 0 and found > 0 else 1.0

    def _require_follow_up(self, arms: list[_Arm]) -> None:
        """A curve is unknown after its arm's last time, unless it has reached 0."""
        ends = [arm.times.max() for arm in arms if arm.survival > 0]
        if (reach := min(ends, default=np.inf)) < self.horizon:
            raise BeyondFollowUpError(
                f"`horizon` is {self.horizon:g}, but in one arm nobody was followed beyond"
                f" {reach:g}, so its survival is unknown after that."
            )

    def null_scores(self, outcome: Outcome, units: Ints) -> Floats:
        """Each unit's influence on the figure of the pooled curve."""
        return self._influence(
            RiskSets.of(outcome, [units], outcome.unit_weights), 0, outcome, units
        )


def _arm(sample: WeightedSample, arm: int, influence: Floats, survival: float) -> _Arm:
    outcome = sample.outcome
    assert outcome.event is not None
    units = sample.members[arm]
    units = units if outcome.weights is None else units[outcome.weights[units] > 0]
    weights = sample.design_weights[units] * outcome.unit_weights[units]
    total = weights.sum()
    return _Arm(
        times=outcome.values[units],
        happened=outcome.event[units],
        weights=weights / total,
        clusters=sample.estimator.experiment.clusters[units],
        influence=influence[units] * total / outcome.unit_weights[units],
        survival=float(survival),
    )


class Survival(_CurveSummary):
    """The difference in the chance of being free of the event at the horizon."""

    @property
    def labels(self) -> dict[str, str]:
        """The name of the measure."""
        return {"measure": "survival"}

    def _step_weights(self, times: Floats) -> Floats:
        return np.append(np.zeros(len(times)), 1.0)

    def _uncensored_variance(self, times: Floats, curve: Floats) -> float:
        return float(curve[-1] * (1 - curve[-1]))

    def _shortfall(self, arm: _Arm) -> float:
        """Greenwood's variance is too small with few events, or few left at the horizon.

        It is then raised to that of a proportion among the units whose fate is in effect known, as
        in Peto and others (1977), British Journal of Cancer 35, 1–39.
        """
        ended = (arm.times <= self.horizon) & (arm.happened > 0)
        left = (arm.times >= self.horizon) & ~ended
        if min(ended.sum(), left.sum()) >= FEW_EVENTS:
            return 0.0
        known = arm.weights @ left / arm.survival if left.any() else arm.weights @ ended
        squares, clusters = ClusterWeights.of(arm.weights, arm.clusters)
        count = max(clusters * float(known), 1.0)
        greenwood = squares * (arm.weights @ arm.influence**2)
        return max(padded_variance(arm.survival, count) / count - float(greenwood), 0.0)

    def _widening(self, sample: WeightedSample, extra: float) -> Widening:
        weights = (sample.weighting.weights * sample.outcome.unit_weights)[sample.seen]
        scale = sample.outcome.unit_weights[sample.seen].mean()
        reason = (
            f"fewer than {FEW_EVENTS} units of an arm had the event by the horizon, or were still"
            " followed then, or so few differ within blocks"
        )
        return Widening(extra, float(np.mean((weights / scale) ** 2)), reason=reason)


class RestrictedMean(_CurveSummary):
    """The difference in the mean time without the event, up to the horizon.

    See Royston and Parmar (2013), BMC Medical Research Methodology 13, 152.
    """

    @property
    def labels(self) -> dict[str, str]:
        """The name of the measure."""
        return {"measure": "restricted_mean"}

    def _step_weights(self, times: Floats) -> Floats:
        return np.diff(times, prepend=0.0, append=self.horizon)

    def _uncensored_variance(self, times: Floats, curve: Floats) -> float:
        second_moment = np.diff(times**2, prepend=0.0, append=self.horizon**2) @ curve
        return float(second_moment - (self._step_weights(times) @ curve) ** 2)

    def _shortfall(self, arm: _Arm) -> float:
        """With few events, the variance of two more at uniform times before the horizon."""
        if arm.happened @ (arm.times < self.horizon) >= FEW_EVENTS:
            return 0.0
        squares, count = ClusterWeights.of(arm.weights, arm.clusters)
        return 2 * self.horizon**2 / 3 * squares / count
