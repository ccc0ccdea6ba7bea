"""Fits a linear or nonlinear mean to normal responses, by generalised least squares.

The variance between random blocks is estimated by restricted maximum likelihood, or REML (Patterson
and Thompson 1971, Biometrika 58).
"""

from functools import lru_cache

import numpy as np
import scipy.optimize

from optrial.design.analysis.estimates import Estimates, Mean, root_if_converged, starts_around
from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import Floats, unit_columns, whitener


def rescaled_start(mean: Mean, observed: Floats, start: Floats) -> Floats:
    """The start with its linear parameters fitted, since a guess may be in the wrong units."""
    fitted, slopes = mean(start)
    moved = start + np.diag(np.abs(start) + 1)
    linear = np.array(
        [np.allclose(mean(values)[1][:, k], slopes[:, k]) for k, values in enumerate(moved)]
    )
    if not linear.any() or not np.isfinite(fitted).all():
        return start
    better = start.copy()
    better[linear] += np.linalg.lstsq(slopes[:, linear], observed - fitted)[0]
    return better


def nonlinear_least_squares(
    mean: Mean, observed: Floats, blocks: Blocks, starts: list[Floats], rough: bool = False
) -> Floats:
    """The parameters with the least sum of squares that is reached from any of the starts.

    A `rough` fit is good for its sum of squares, but not for the last digits of its parameters.
    """
    tolerance = 1e-6 if rough else 1e-13

    @lru_cache(maxsize=1)  # the optimiser asks for the mean and its Jacobian in turn
    def at(*values: float) -> tuple[Floats, Floats]:
        return mean(np.array(values))

    def residuals(values: Floats) -> Floats:
        return blocks.decorrelated((at(*values)[0] - observed)[:, None])[:, 0]

    fits = [
        scipy.optimize.least_squares(
            residuals,
            start,
            lambda values: blocks.decorrelated(at(*values)[1]),
            x_scale="jac",
            xtol=tolerance,
            ftol=tolerance,
            gtol=None,
            max_nfev=30 if rough else 200,
        )
        for start in starts
        if np.isfinite(residuals(start)).all()
    ]
    least = min(fit.cost for fit in fits)
    return np.asarray(next(fit.x for fit in fits if fit.cost <= least + 1e-9 * least))


def _reml_ratio(rows: Floats, observed: Floats, blocks: Blocks) -> float:
    """The variance ratio of highest restricted likelihood, with the error variance profiled out."""
    both = np.column_stack([np.linalg.qr(unit_columns(rows)[0])[0], observed])
    error_df = len(observed) - rows.shape[1]

    def deviance(log_ratio: float) -> float:
        trial = Blocks(blocks.of, float(np.exp(log_ratio)))
        triangle = np.linalg.qr(trial.decorrelated(both), mode="r")
        pivots = 2 * np.log(np.abs(np.diag(triangle)) + 1e-300)
        log_determinant = np.log1p(blocks.sizes * trial.ratio).sum()
        return float(error_df * pivots[-1] + pivots[:-1].sum() + log_determinant)

    grid = np.arange(-16.0, 14.0, 0.5)
    near = grid[np.argmin(list(map(deviance, grid)))]
    found = scipy.optimize.minimize_scalar(
        deviance, bounds=(near - 0.5, near + 0.5), options={"xatol": 1e-8}
    )
    return float(np.exp(found.x)) if found.x > -15 else 1e-12


def least_squares_fit(
    mean: Mean, observed: Floats, blocks: Blocks, guess: Floats, linear: bool, reml: bool
) -> Estimates:
    """The generalised least squares estimates. A `linear` mean's guess is all zeros.

    With `reml` the blocks' variance ratio is estimated too. For a nonlinear mean that alternates
    with the fit, on the mean's linear approximation.
    """
    values = guess
    for turn in range(50):
        if not linear:
            others = [] if turn else starts_around(guess)
            starts = [values, *(rescaled_start(mean, observed, start) for start in others)]
            values = nonlinear_least_squares(mean, observed, blocks, starts)
        fitted, jacobian = mean(values)
        before = blocks.ratio
        if reml:
            blocks = Blocks(blocks.of, _reml_ratio(jacobian, observed - fitted, blocks))
        if linear or not reml or abs(blocks.ratio - before) <= 1e-6 * (1 + before):
            break
    rows = blocks.decorrelated(jacobian)
    residuals = blocks.decorrelated((observed - fitted)[:, None])[:, 0]
    if linear:
        root = whitener(rows)
        values = root @ (residuals @ rows @ root)
        residuals = residuals - rows @ values
    else:
        scale = float(np.linalg.norm(residuals) + 1e-6 * np.linalg.norm(observed))
        root = root_if_converged(rows, residuals, scale)
    error_df = len(observed) - len(values) - len(blocks.sizes) * (blocks.ratio == np.inf)
    sigma = float(np.linalg.norm(residuals) / np.sqrt(error_df)) if error_df else np.nan
    return Estimates(values=values, root=root, sigma=sigma, ratio=blocks.ratio)
