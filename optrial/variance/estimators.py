"""The named estimators, as coefficients V on the potential outcomes θ: the estimate is V'θ / n.

- `horvitz_thompson`: Horvitz and Thompson (1952), JASA 47, 663–685.
- `hajek`: the same with weights that add up to 1. Hájek (1971), comment on Basu's essay in
  Foundations of Statistical Inference.
- `difference_in_means`, and `ols` with one set of slopes for both arms.
- `lin`: separate slopes in each arm. Lin (2013), Annals of Applied Statistics 7, 295–318.
- `aipw`: Lin's fit, plus Horvitz–Thompson on its residuals. Robins, Rotnitzky and Zhao (1994),
  JASA 89, 846–866.

To add one, give it a name in `EstimatorName` and a rule in `ESTIMATORS`. The spec, the UI, the
covariance, the interval and the recheck all read those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from optrial.errors import InputError, suggestion
from optrial.numerics.linalg import Bools, Floats, Ints, dependent_columns

EstimatorName = Literal["horvitz_thompson", "difference_in_means", "hajek", "ols", "lin", "aipw"]

Estimator = str | Callable[[Bools, Ints], object]
"""A name, or a function from one assignment and its exposures to each unit's weight W_i."""


class Batch(NamedTuple):
    """Many draws at once. `seen` and `inverse` are exposures × draws × units."""

    seen: Floats
    """1 where the unit has that exposure."""
    inverse: Floats
    """`seen` over its probability."""
    covariates: Floats
    """From `standardised`."""


class Sample(NamedTuple):
    """One experiment, from the point of view of one arm."""

    arm: Bools
    others: list[Bools]
    outcomes: Floats
    weights: Floats
    """1/π for the units of this arm."""
    covariates: Floats


@dataclass(frozen=True)
class Rule:
    """The definition of a named estimator, and what the rest of the code must know of it."""

    weights: Callable[[Batch], Floats]
    """Each arm's mean outcome is these weights times the outcomes, over n."""
    textbook: Callable[[Sample], float]
    """The same mean by another route, for the recheck."""
    weighted: bool
    """Whether it allows for unequal probabilities."""
    fits: Literal["nothing", "means", "common slopes", "slopes"]
    """What it fits in each arm. Outcomes of that form add nothing to its variance."""
    is_horvitz_thompson: Literal["always", "at fixed sizes", "never"] = "never"
    """When its covariance has that closed form: `at fixed sizes` is without covariates, and when
    each arm's inverse probabilities always add up to n."""

    @property
    def adjusted(self) -> bool:
        """Whether the estimator adjusts for covariates."""
        return self.fits in ("common slopes", "slopes")


def _normalised(weights: Floats) -> Floats:
    """The weights, scaled to add up to n in each arm and draw."""
    return np.asarray(weights.shape[2] * weights / weights.sum(axis=2, keepdims=True))


def _regression(arms: Batch, base: Floats, common: bool = False) -> Floats:
    """`base`, plus the least change within each arm that reproduces the covariates' totals.

    A covariate that is constant in an arm gets no slope there.
    """
    seen, _, covariates = arms
    units, size = covariates.shape
    counts = seen.sum(axis=2, keepdims=True)
    means = seen @ covariates / np.maximum(counts, 1)
    if seen.shape[1] == 1:  # one experiment, which may be large
        scatter = np.array([[(in_arm := covariates[arm[0] > 0]).T @ in_arm] for arm in seen])
    else:
        squares = (covariates[:, :, None] * covariates[:, None]).reshape(units, -1)
        scatter = (seen @ squares).reshape(*seen.shape[:2], size, size)
    scatter -= counts[..., None] * means[..., None] * means[..., None, :]
    # Each arm's change must add up to `total`, and move its covariate sum by `shift`.
    total = units - base.sum(axis=2, keepdims=True)
    shift = -total * means - base @ covariates
    if common:  # one slope, fitted on both arms
        scatter = scatter.sum(axis=0, keepdims=True)
        shift = shift - shift[::-1]
    spectrum, axes = np.linalg.eigh(scatter)
    gains = np.where(spectrum > 1e-10 * units, 1 / spectrum, 0.0)
    tilt = (axes @ (gains[..., None] * (axes.swapaxes(-1, -2) @ shift[..., None])))[..., 0]
    centred = tilt @ covariates.T - (tilt * means).sum(axis=2, keepdims=True)
    return np.asarray(base + seen * (total / counts + centred))


def _fitted(sample: Sample, common: bool = False) -> Floats:
    """Every unit's outcome under this arm, by least squares."""
    arm = sample.arm
    x = sample.covariates
    y = sample.outcomes
    groups = [arm, *sample.others] if common else [arm]
    left, right = (np.concatenate([v[g] - v[g].mean(axis=0) for g in groups]) for v in (x, y))
    left[:, np.abs(left).max(axis=0) < 1e-9] = 0.0
    slopes = np.linalg.lstsq(left, right, rcond=1e-6)[0]
    return np.asarray(y[arm].mean() + (x - x[arm].mean(axis=0)) @ slopes)


def _augmented_mean(sample: Sample) -> float:
    """The mean of the fitted values, plus Horvitz–Thompson's mean of the residuals."""
    fitted = _fitted(sample)
    residuals = (sample.outcomes - fitted)[sample.arm]
    return float(fitted.mean() + sample.weights @ residuals / len(fitted))


ESTIMATORS: dict[str, Rule] = {
    "horvitz_thompson": Rule(
        lambda arms: arms.inverse,
        lambda sample: float(sample.weights @ sample.outcomes[sample.arm] / len(sample.arm)),
        weighted=True,
        fits="nothing",
        is_horvitz_thompson="always",
    ),
    "difference_in_means": Rule(
        lambda arms: _normalised(arms.seen),
        lambda sample: float(sample.outcomes[sample.arm].mean()),
        weighted=False,
        fits="means",
        is_horvitz_thompson="at fixed sizes",
    ),
    "hajek": Rule(
        lambda arms: _normalised(arms.inverse),
        lambda sample: float(np.average(sample.outcomes[sample.arm], weights=sample.weights)),
        weighted=True,
        fits="means",
        is_horvitz_thompson="at fixed sizes",
    ),
    "ols": Rule(
        lambda arms: _regression(arms, 0 * arms.seen, common=True),
        lambda sample: float(_fitted(sample, common=True).mean()),
        weighted=False,
        fits="common slopes",
        is_horvitz_thompson="at fixed sizes",
    ),
    "lin": Rule(
        lambda arms: _regression(arms, 0 * arms.seen),
        lambda sample: float(_fitted(sample).mean()),
        weighted=False,
        fits="slopes",
        is_horvitz_thompson="at fixed sizes",
    ),
    "aipw": Rule(
        lambda arms: _regression(arms, arms.inverse),
        _augmented_mean,
        weighted=True,
        fits="slopes",
        is_horvitz_thompson="at fixed sizes",
    ),
}


def rule_of(estimator: Estimator) -> Rule | None:
    """The rule of a named estimator, or None for a user's function."""
    if not isinstance(estimator, str):
        return None
    if estimator not in ESTIMATORS:
        raise InputError(
            f"There is no estimator {estimator!r}. {suggestion(estimator, ESTIMATORS)}"
        )
    return ESTIMATORS[estimator]


def standardised(covariates: Floats) -> Floats:
    """Centred and scaled columns, without those that an intercept and the others make up."""
    columns = np.ascontiguousarray(covariates.T)  # NumPy sums along rows many times faster
    if not np.ptp(columns, axis=1).any():
        return covariates[:, :0]
    redundant = dependent_columns(np.vstack([np.ones(len(covariates)), columns]).T)
    kept = np.delete(columns, [column - 1 for column in redundant], axis=0)
    kept -= kept.mean(axis=1, keepdims=True)
    kept /= kept.std(axis=1, keepdims=True)
    return np.ascontiguousarray(kept.T)


def coefficients(
    estimator: Estimator, treated: Bools, labels: Ints, probabilities: Floats, covariates: Floats
) -> Floats:
    """The estimator's coefficients V under each draw: draws × potential outcomes.

    A row is NaN where the estimator is undefined, as with an empty arm. `probabilities` is
    exposures × units, and `covariates` comes from `standardised`.
    """
    seen = np.stack([labels == exposure for exposure in range(len(probabilities))]).astype(float)
    if rule := rule_of(estimator):
        with np.errstate(invalid="ignore", divide="ignore"):
            first, second = rule.weights(Batch(seen, seen / probabilities[:, None], covariates))
        return np.hstack([first, -second])
    assert callable(estimator)
    weights = np.array([estimator(*draw) for draw in zip(treated, labels, strict=True)], float)
    if weights.shape != labels.shape:
        raise InputError(f"The estimator must return {labels.shape[1]} weights, one a unit.")
    return np.hstack(list(seen * weights))
