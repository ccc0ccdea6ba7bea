"""Linear estimators, as coefficients V on the potential outcomes: the estimate is V'θ / n."""

from collections.abc import Callable

import numpy as np

from optrial.errors import InputError
from optrial.numerics.linalg import Bools, Floats, Ints, dependent_columns
from optrial.variance.core.exposure import indicators

Estimator = str | Callable[[Bools, Ints], object]
"""A name, or a function from one assignment and its exposures to each unit's weight W_i."""

UNWEIGHTED = ("difference_in_means", "ols", "lin")
ADJUSTED = ("ols", "lin", "aipw")


def standardised(covariates: Floats) -> Floats:
    """Centred and scaled columns, without those that an intercept and the others make up."""
    redundant = dependent_columns(np.column_stack([np.ones(len(covariates)), covariates]))
    kept = np.delete(covariates, [column - 1 for column in redundant], axis=1)
    centred = kept - kept.mean(axis=0)
    scaled: Floats = centred / centred.std(axis=0)
    return scaled


def coefficients(
    estimator: Estimator, treated: Bools, labels: Ints, chances: Floats, covariates: Floats
) -> Floats:
    """draws × outcomes. A row is NaN where the estimator is undefined, as with an empty arm.

    `chances` is exposures × units, and `covariates` comes from `standardised`.
    """
    units = labels.shape[1]
    if not isinstance(estimator, str):
        weights = np.array([estimator(*draw) for draw in zip(treated, labels, strict=True)], float)
        if weights.shape != labels.shape:
            raise InputError(f"The estimator must return {units} weights, one a unit.")
        return np.asarray(indicators(labels, len(chances)) * np.tile(weights, len(chances)))
    arms = np.stack([labels == 0, labels == 1]).astype(float)
    inverse = arms / chances[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        if estimator == "horvitz_thompson":
            weights = inverse
        elif estimator == "hajek":
            weights = units * inverse / inverse.sum(axis=2, keepdims=True)
        elif estimator == "difference_in_means":
            weights = units * arms / arms.sum(axis=2, keepdims=True)
        else:
            weights = _adjusted(estimator, arms, inverse, covariates)
    return np.hstack([weights[0], -weights[1]])


def _adjusted(estimator: str, arms: Floats, inverse: Floats, covariates: Floats) -> Floats:
    """Regression within arms. A covariate that is constant in an arm gets no slope there."""
    units, size = covariates.shape
    counts = arms.sum(axis=2, keepdims=True)
    means = arms @ covariates / np.maximum(counts, 1)
    squares = (covariates[:, :, None] * covariates[:, None]).reshape(units, -1)
    scatter = (arms @ squares).reshape(*arms.shape[:2], size, size)
    scatter -= counts[..., None] * means[..., None] * means[..., None, :]
    # Each arm's weights must add up to `total`, and move its covariate sum by `shift`.
    total = units - inverse.sum(axis=2, keepdims=True) if estimator == "aipw" else units
    shift = -total * means - (inverse @ covariates if estimator == "aipw" else 0.0)
    if estimator == "ols":  # one slope, fitted on both arms
        scatter, shift = scatter.sum(axis=0, keepdims=True), shift - shift[::-1]
    spectrum, axes = np.linalg.eigh(scatter)
    gains = np.where(spectrum > 1e-10 * units, 1 / spectrum, 0.0)
    tilt = (axes @ (gains[..., None] * (axes.swapaxes(-1, -2) @ shift[..., None])))[..., 0]
    centred = tilt @ covariates.T - (tilt * means).sum(axis=2, keepdims=True)
    weights: Floats = arms * (total / counts + centred)
    return weights + inverse if estimator == "aipw" else weights
