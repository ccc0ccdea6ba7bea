"""An estimator on a set of units, and the weights that it gives their outcomes under an assignment.

The named estimators and their sources are in `variance/estimators.py`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg

from optrial.exposure.mapping import NEITHER
from optrial.numerics.linalg import Arms, Bools, Floats, Ints, dependent_columns, with_intercept
from optrial.variance.core.experiment import Experiment
from optrial.variance.estimators import Batch, coefficients, rule_of, standardised


class LinearFit(NamedTuple):
    """A linear fit to some units' outcomes y.

    Its coefficients are `coefficient_map.T @ y`, and its fitted values are `design` times those.
    """

    units: Ints
    design: Floats
    coefficient_map: Floats

    @classmethod
    def least_squares(
        cls, units: Ints, design: Floats, weights: Floats | None = None
    ) -> "LinearFit":
        """Weighted least squares, leaving out any direction in which these units do not vary.

        The columns must be of about unit size.
        """
        weighted = design if weights is None else design * (weights / weights.mean())[:, None]
        spectrum, axes = np.linalg.eigh(weighted.T @ design)
        gains = np.divide(1, spectrum, out=0 * spectrum, where=spectrum > 1e-10 * len(units))
        return cls(units, design, weighted @ (axes * gains @ axes.T))

    @classmethod
    def joined(cls, fits: "list[LinearFit]") -> "LinearFit":
        """Separate fits to different units, as one block-diagonal fit."""
        units, designs, readers = zip(*fits, strict=True)
        stack = scipy.linalg.block_diag
        return cls(np.concatenate(units), stack(*designs), stack(*readers))

    def residuals(self, outcomes: Floats) -> Floats:
        """The outcomes of the fit's units, less their fitted values."""
        observed = outcomes[self.units]
        return np.asarray(observed - self.design @ (self.coefficient_map.T @ observed))


@dataclass(frozen=True)
class Weighting:
    """The estimator under one assignment: its estimate is `weights @ outcomes`.

    The weights of the units under an exposure give its mean, times its coefficient in the effect.
    If the arms share slopes, only `mean_weights` give their means.
    """

    arms: Arms
    labels: Ints
    """Each unit's exposure. It is NEITHER also for the units that do not count."""
    weights: Floats
    fits: list[LinearFit]
    """The estimator's regressions. Its error depends only on their residuals."""
    unadjusted: Floats | None = None
    """For a comparison within blocks, the weights before any slopes."""
    mean_weights: Floats | None = None
    """The units of the one fit × exposures, if there is a fit that spans the arms."""
    memo: dict[str, Any] = field(default_factory=dict)
    """What a variance method has worked out from the weights alone, for the next outcome."""


@dataclass(frozen=True)
class LinearEstimator:
    """Estimates the mean effect among the `present` units, as a weighted sum of outcomes.

    With a `model`, it estimates instead the coefficient `term` of the effects' regression on that.
    """

    experiment: Experiment
    probabilities: Floats
    """Each unit's probability of each exposure: exposures × all units."""
    present: Bools
    model: Floats | None = None
    term: int = 0
    subgroup: bool = False
    pooled_units: Bools | None = None
    """The units whose block gives the variance a single score, beyond the blocks that the design
    leaves too small. Only the sandwich variance can allow for them."""
    conditional: bool = False
    """Whether it conditions on how many present clusters each block has in each arm."""

    @property
    def subgroup_or_coefficient(self) -> bool:
        """Whether it is for a subgroup or a coefficient, and not for the overall effect."""
        return self.subgroup or self.model is not None

    @cached_property
    def units(self) -> Ints:
        """The indices of the present units."""
        return np.flatnonzero(self.present)

    @cached_property
    def fits(self) -> str:
        """What it fits in each arm: `nothing`, `means`, `common slopes` or `slopes`."""
        rule = rule_of(self.experiment.estimator)
        return "slopes" if self.model is not None else rule.fits if rule else "nothing"

    @cached_property
    def _covariates(self) -> Floats:
        rule = rule_of(self.experiment.estimator)
        used = self.experiment.covariates[:, : None if rule and rule.adjusted else 0]
        return standardised(used[self.units])

    @cached_property
    def _whitening(self) -> Floats:
        """The matrix that makes the columns of `model` orthogonal, with a mean square of 1."""
        assert self.model is not None
        rows = self.model[self.units] / np.sqrt(len(self.units))
        return np.linalg.inv(np.linalg.qr(rows, mode="r"))

    @cached_property
    def design(self) -> Floats:
        """The columns that are fitted in each arm: present units × columns."""
        if self.model is not None:
            return np.asarray(self.model[self.units] @ self._whitening)
        return with_intercept(self._covariates)

    @cached_property
    def influence(self) -> Floats:
        """Each unit's weight in the target, which is these weights times the units' effects."""
        weights = self.present / len(self.units)
        if self.model is not None:
            weights[self.units] *= self.design @ self._whitening[self.term]
        return np.asarray(weights)

    def with_survey_weights(self, weights: Floats) -> Self:
        """The same estimator, adjusting for the covariates times the survey weights.

        Those predict the weighted residuals, which the plain covariates do poorly.
        """
        present = weights[self.units]
        if not self._covariates.size or not present.any():
            return self
        centred = self._covariates - np.average(self._covariates, axis=0, weights=present)
        products = np.zeros((len(weights), centred.shape[1]))
        products[self.units] = present[:, None] * centred
        experiment = replace(
            self.experiment,
            covariates=with_intercept(products),
            balanced=self.experiment.variance_covariates,
        )
        return replace(self, experiment=experiment)

    def weighting(self, arms: Arms) -> Weighting | None:
        """The weights under this assignment, or None if there are none, as with an empty arm."""
        if not len(self.units) or (
            self.model is not None and dependent_columns(self.model[self.units])
        ):
            return None
        seen = self.experiment.exposure(arms[None])[0, self.units]
        labels = np.full(len(arms), NEITHER)
        weights = np.zeros(len(arms))
        labels[self.units] = seen
        fits = self._fitted(seen)
        if fits is None:
            return None
        mean_weights = None
        if self.fits == "common slopes":
            mean_weights = _adjusted_means(fits[0], labels, len(self.probabilities))
            weights[fits[0].units] = mean_weights @ self.experiment.coefficients
        elif self.model is None:
            weights[self.units] = self._named_weights(arms, seen) / len(seen)
        elif any(
            np.vdot(fit.design, fit.coefficient_map) < fit.design.shape[1] - 0.5 for fit in fits
        ):
            return None
        else:
            for sign, fit in zip((1, -1), fits, strict=True):
                weights[fit.units] = sign * fit.coefficient_map @ self._whitening[self.term]
        if not np.isfinite(weights).all():
            return None
        return Weighting(
            arms=arms, labels=labels, weights=weights, fits=fits, mean_weights=mean_weights
        )

    def _named_weights(self, arms: Arms, seen: Ints) -> Floats:
        """The present units' weights, times their number."""
        probabilities = self.probabilities[:, self.units]
        chosen = self.experiment.estimator
        if (rule := rule_of(chosen)) is None:
            each = coefficients(chosen, arms[None], seen[None], probabilities, self._covariates)
            return np.asarray(each.reshape(len(probabilities), -1).sum(axis=0))
        marks = (seen == np.arange(len(probabilities))[:, None, None]).astype(float)
        with np.errstate(invalid="ignore", divide="ignore"):
            by_arm = rule.weights(Batch(marks, marks / probabilities[:, None], self._covariates))
        return np.asarray(self.experiment.coefficients @ by_arm[:, 0])

    def _fitted(self, seen: Ints) -> list[LinearFit] | None:
        """The estimator's regressions for these exposures, or None if an arm is empty."""
        if self.fits == "nothing":
            return []
        rows = [np.flatnonzero(seen == exposure) for exposure in range(len(self.probabilities))]
        if not all(map(len, rows)):
            return None
        if self.fits == "common slopes":
            every = np.concatenate(rows)
            design = np.hstack([seen[every, None] == np.arange(len(rows) - 1), self.design[every]])
            return [LinearFit.least_squares(self.units[every], design)]
        rule = rule_of(self.experiment.estimator)
        weighted = self.model is not None or bool(rule and rule.weighted and not rule.adjusted)
        return [
            LinearFit.least_squares(
                self.units[in_arm],
                self.design[in_arm],
                1 / probabilities[self.units[in_arm]] if weighted else None,
            )
            for in_arm, probabilities in zip(rows, self.probabilities, strict=True)
        ]


def _adjusted_means(fit: LinearFit, labels: Ints, count: int) -> Floats:
    """The weights that give each arm's mean at the mean covariates, with slopes common to all.

    The fit's first `count` columns are the arms' levels, and the others are centred covariates.
    """
    marks = (labels[fit.units, None] == np.arange(count)).astype(float)
    means = marks / marks.sum(axis=0)
    centres = means.T @ fit.design[:, count:]
    within = LinearFit.least_squares(fit.units, fit.design[:, count:] - marks @ centres)
    return np.asarray(means - within.coefficient_map @ centres.T)


def residuals_on(design: Floats, outcomes: Floats, weights: Floats | None = None) -> Floats:
    """What a (weighted) least-squares fit on the columns of `design` leaves of the outcomes."""
    return LinearFit.least_squares(np.arange(len(design)), design, weights).residuals(outcomes)
