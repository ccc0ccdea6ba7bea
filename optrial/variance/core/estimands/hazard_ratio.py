"""The hazard ratio of Cox's model with only the arms in it.

See Cox (1972), "Regression models and life-tables", JRSS B 34, 187–220. Ties are handled as in
Efron (1977), JASA 72, 557–565. The pseudo-outcome is the score residual over the information, as in
the robust variance of Lin and Wei (1989), JASA 84, 1074–1078, so the interval does not need
proportional hazards. If they are not, the estimate is an average that depends on the follow-up.

Each arm has the design's weights, scaled to add up to its size. Covariates enter in one step, by
regressing the residuals on them, so the ratio stays marginal: see Ye, Shao and Yi (2024),
Biometrika 111, 691–705.
"""

from dataclasses import dataclass

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.variance.core.estimands.estimand import Estimand, Linearisation, UndefinedError
from optrial.variance.core.estimands.links import LOG, Link
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.rare_events import FEW_EVENTS, ClusterWeights, Widening
from optrial.variance.core.estimands.risk_sets import RiskSets
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.estimands.uneven_weights import with_leverage

_MOST_STEPS = 60


@dataclass(frozen=True)
class _PartialLikelihood:
    """One term for each event. Of d tied events, the kth has k/d of them out of its risk set."""

    time: Ints
    """The place of each term's time among the times of events."""
    gone: Floats
    """k/d."""
    at_risk: Floats
    """arms × terms."""
    weights: Floats
    observed: Floats
    """Each arm's weighted events."""

    @classmethod
    def of(cls, risk: RiskSets, tied: Ints, sizes: Floats) -> "_PartialLikelihood":
        """`tied` counts the events at each time, and `sizes` multiply each arm's weights."""
        time = np.repeat(np.arange(len(tied)), tied)
        gone = (np.arange(len(time)) - (np.cumsum(tied) - tied)[time]) / tied[time]
        events = risk.events.take(time, axis=1) * sizes[:, None]
        return cls(
            time=time,
            gone=gone,
            at_risk=risk.survivors.take(time, axis=1) * sizes[:, None] + (1 - gone) * events,
            weights=events.sum(axis=0) / tied[time],
            observed=risk.events.sum(axis=1) * sizes,
        )

    def with_half_events(self) -> "_PartialLikelihood":
        """With half an event more in each arm, in a typical risk set."""
        shares = self.at_risk / self.at_risk.sum(axis=0)
        typical = shares[:, np.count_nonzero(shares, axis=0) > 1].mean(axis=1)
        half = self.weights.mean() / 2
        return _PartialLikelihood(
            time=self.time,
            gone=self.gone,
            at_risk=np.column_stack([self.at_risk, typical]),
            weights=np.append(self.weights, half * len(typical)),
            observed=self.observed + half,
        )

    def maximised(self) -> tuple[Floats, Floats]:
        """The arms' log hazards, less the last one's, and their model-based covariance."""
        logs = np.zeros(len(self.observed))
        covariance = np.zeros((len(logs), len(logs)))
        for _ in range(_MOST_STEPS):
            hazards = np.exp(logs)
            shares = self.at_risk / (hazards @ self.at_risk)
            expected = hazards * (shares @ self.weights)
            products = (shares * self.weights) @ shares.T * np.outer(hazards, hazards)
            information = (np.diag(expected) - products)[:-1, :-1]
            if np.linalg.eigvalsh(information)[0] <= 1e-10 * self.weights.mean():
                break
            covariance[:-1, :-1] = np.linalg.inv(information)
            step = covariance @ (self.observed - expected)
            size = np.abs(step).max()
            logs += step / max(size, 1.0)  # Newton's full step can overshoot from far away
            if size < 1e-6:
                return logs, covariance
        raise UndefinedError(
            "The arms were too seldom at risk together when events happened to have a hazard ratio."
        )


@dataclass(frozen=True)
class _ScoreResiduals:
    """A unit's score, projected on `direction`, as a function of its arm, time and event."""

    hazards: Floats
    direction: Floats
    exposure: Floats
    """2 × (1 + times): the baseline cumulative hazard of a unit that left then without the event,
    and with it."""
    offset: Floats
    """The same, with each jump times the mean of `direction` in its risk set."""
    mean: Floats
    """That mean at each time."""

    @classmethod
    def of(
        cls, terms: _PartialLikelihood, tied: Ints, logs: Floats, direction: Floats
    ) -> "_ScoreResiduals":
        """At the fitted log hazards."""
        hazards = np.exp(logs)
        totals = hazards @ terms.at_risk
        means = (hazards * direction) @ terms.at_risk / totals
        jumps = terms.weights / totals

        def at_each_time(values: Floats) -> Floats:
            return np.asarray(np.bincount(terms.time + 1, values, len(tied) + 1), float)

        def cumulative(values: Floats) -> Floats:
            whole = np.cumsum(at_each_time(values))
            return np.array([whole, whole - at_each_time(values * terms.gone)])

        return cls(
            hazards=hazards,
            direction=direction,
            exposure=cumulative(jumps),
            offset=cumulative(jumps * means),
            mean=at_each_time(means / tied[terms.time]),
        )

    def __call__(self, arm: int, reached: Ints, happened: Floats) -> Floats:
        # Each look-up is slow in a large trial, so the arm's scores are tabulated first.
        scores = self.hazards[arm] * (self.offset - self.direction[arm] * self.exposure)
        scores[1] += self.direction[arm] - self.mean
        return np.asarray(scores.take(reached + len(self.mean) * happened.astype(np.int64)))


class HazardRatio(Estimand):
    """The contrast of the log hazards, in a model of the compared arms alone."""

    @property
    def labels(self) -> dict[str, str]:
        """The name of the measure."""
        return {"measure": "hazard_ratio"}

    @property
    def link(self) -> Link:
        """The logarithm."""
        return LOG

    def linearise(self, sample: WeightedSample, warn: Warn) -> Linearisation:
        """Each unit's score residual over the information."""
        outcome = sample.outcome
        assert outcome.event is not None
        risk = sample.risk_sets
        reached = outcome.event_times[1]
        counted: Bools = (sample.weighting.labels >= 0) & (outcome.event * outcome.unit_weights > 0)
        tied = np.bincount(reached[counted] - 1, minlength=len(risk.times))
        informative = _informative_events(sample, counted)
        if not informative.any():
            raise UndefinedError("No event happened while more than one arm was at risk.")
        sizes = np.array([len(units) for units in sample.members], float)
        terms = _PartialLikelihood.of(risk, tied, sizes)
        if not informative.all():
            warn(
                "One arm had no event while another was at risk, so the hazard ratio is 0 or"
                " infinite. The estimate and the interval shown add half an event to each arm."
                " Rely on the interval, and not on the estimate."
            )
        logs, covariance = (terms if informative.all() else terms.with_half_events()).maximised()
        direction = covariance @ sample.contrast
        influence = _influence(sample, _ScoreResiduals.of(terms, tied, logs, direction), sizes)
        pseudo_outcomes, most_df = with_leverage(sample, influence)
        least = 0.0
        if informative.min() < FEW_EVENTS:  # the robust variance can then be far below the model's
            least = float(direction @ sample.contrast * terms.weights.mean())
            least *= 1.0 if informative.all() else _design_effect(sample, int(informative.argmin()))
        return Linearisation(
            estimate=float(sample.contrast @ logs + sample.weighting.weights @ influence),
            pseudo_outcomes=pseudo_outcomes,
            widening=Widening(least=least),
            most_df=most_df,
        )

    def null_scores(self, outcome: Outcome, units: Ints) -> Floats:
        """The log-rank scores: each unit's event, less the pooled cumulative hazard at its time."""
        assert outcome.event is not None
        hazards = RiskSets.of(outcome, [units], outcome.unit_weights).hazards[0]
        expected = np.cumsum(np.append(0.0, hazards))[outcome.event_times[1][units]]
        return np.asarray((outcome.event[units] - expected) * outcome.unit_weights[units])


def _informative_events(sample: WeightedSample, counted: Bools) -> Ints:
    """How many events each arm had while another arm was still at risk."""
    followed = np.sort(np.count_nonzero(sample.risk_sets.at_risk, axis=1))
    early = counted & (sample.outcome.event_times[1] <= followed[-2])
    return np.bincount(sample.weighting.labels[early], minlength=len(followed))


def _influence(sample: WeightedSample, scores: _ScoreResiduals, sizes: Floats) -> Floats:
    """Values whose contrast of means is the sum of the weighted scores, centred in each arm."""
    outcome = sample.outcome
    assert outcome.event is not None
    reached = outcome.event_times[1]
    others = np.flatnonzero(sample.estimator.present & (sample.weighting.labels < 0))
    influence = np.zeros(len(reached))
    for arm, units in enumerate(sample.members):
        scale = sizes[arm] / sample.contrast[arm]
        for rows, share in ((units, 1.0), (others, 1 / len(sizes))):
            if len(rows):
                found = scores(arm, reached[rows], outcome.event[rows])
                influence[rows] += share * scale * found * outcome.unit_weights[rows]
        influence[units] -= sample.design_weights[units] @ influence[units]
    return influence


def _design_effect(sample: WeightedSample, arm: int) -> float:
    """How much clusters would raise the arm's variance, if their units all fared alike."""
    units = sample.members[arm]
    weights = sample.design_weights[units]
    clusters = sample.estimator.experiment.clusters[units]
    return ClusterWeights.of(weights, clusters).squares / float(weights @ weights)
