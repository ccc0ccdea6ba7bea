"""Fitting a mean to responses: by least squares, in blocks by REML, or by maximum likelihood."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.optimize
import scipy.special

from optrial.design.analysis.estimates import Estimates
from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import (
    DEPENDENT,
    Bools,
    Floats,
    dependent_columns,
    unit_columns,
    whitener,
)

Mean = Callable[[Floats], tuple[Floats, Floats]]
"""The mean and its Jacobian at some parameters; not finite where they are not possible."""

_STARTS = 8


class NoFitError(Exception):
    """Its message completes "The model was not fitted: ..."."""


def starts_around(guess: Floats) -> list[Floats]:
    """The guess, then others around it, since a poor one can lead to a poor local fit."""
    return [
        guess,
        *(guess * np.exp(np.random.default_rng(0).normal(size=(_STARTS - 1, len(guess))))),
    ]


def _require_stationary(jacobian: Floats, residuals: Floats, scale: float) -> Floats:
    """Returns the covariance root. A step of Gauss and Newton must have nothing left to gain."""
    if not np.isfinite(jacobian).all() or dependent_columns(jacobian, 1e-6):
        raise NoFitError(
            "the fit does not converge, because some estimates run off or cannot be told apart"
        )
    root = whitener(jacobian)
    if np.linalg.norm(residuals @ jacobian @ root) > 1e-3 * scale:
        raise NoFitError(
            "the fit does not converge from these guesses to a mean that is finite everywhere"
        )
    return root


def _rescaled(mean: Mean, observed: Floats, start: Floats) -> Floats:
    """With the parameters that enter linearly fitted first, since a guess may be in other units."""
    fitted, slopes = mean(start)
    moved = start + np.diag(np.abs(start) + 1)
    linear = np.array(
        [np.allclose(mean(own)[1][:, k], slopes[:, k]) for k, own in enumerate(moved)]
    )
    if not linear.any() or not np.isfinite(fitted).all():
        return start
    better = start.copy()
    better[linear] += np.linalg.lstsq(slopes[:, linear], observed - fitted)[0]
    return better


def _least_squares(
    mean: Mean, observed: Floats, blocks: Blocks, starts: list[Floats], rough: bool = False
) -> Floats:
    """A `rough` fit is good for its sum of squares, but not for the last digits of its values."""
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

    def deviance(log_ratio: float) -> float:
        trial = Blocks(blocks.of, float(np.exp(log_ratio)))
        pivots = 2 * np.log(
            np.abs(np.diag(np.linalg.qr(trial.decorrelated(both), mode="r"))) + 1e-300
        )
        spare = len(observed) - rows.shape[1]
        return float(
            spare * pivots[-1] + pivots[:-1].sum() + np.log1p(blocks.sizes * trial.ratio).sum()
        )

    grid = np.arange(-16.0, 14.0, 0.5)
    near = grid[np.argmin(list(map(deviance, grid)))]
    found = scipy.optimize.minimize_scalar(
        deviance, bounds=(near - 0.5, near + 0.5), options={"xatol": 1e-8}
    )
    return float(np.exp(found.x)) if found.x > -15 else 1e-12


def gaussian_fit(
    mean: Mean, observed: Floats, blocks: Blocks, guess: Floats | None, reml: bool
) -> Estimates:
    """Without a guess the mean is linear. With `reml`, a nonlinear one is linearised in turns."""
    values = np.zeros(mean(np.zeros(0))[1].shape[1]) if guess is None else guess
    for turn in range(50):
        if guess is not None:
            others = [] if turn else [_rescaled(mean, observed, s) for s in starts_around(guess)]
            values = _least_squares(mean, observed, blocks, [values, *others])
        fitted, jacobian = mean(values)
        before = blocks.ratio
        if reml:
            blocks = Blocks(blocks.of, _reml_ratio(jacobian, observed - fitted, blocks))
        if guess is None or not reml or abs(blocks.ratio - before) <= 1e-6 * (1 + before):
            break
    rows = blocks.decorrelated(jacobian)
    residuals = blocks.decorrelated((observed - fitted)[:, None])[:, 0]
    if guess is None:
        root = whitener(rows)
        values = root @ (residuals @ rows @ root)
        residuals = residuals - rows @ values
    else:
        root = _require_stationary(
            rows, residuals, float(np.linalg.norm(residuals) + 1e-6 * np.linalg.norm(observed))
        )
    spare = len(observed) - len(values) - len(blocks.sizes) * (blocks.ratio == np.inf)
    return Estimates(
        values,
        root,
        float(np.linalg.norm(residuals) / np.sqrt(spare)) if spare else np.nan,
        blocks.ratio,
    )


def deviances(family: str, observed: Floats, mean: Floats) -> Floats:
    other = scipy.special.kl_div(1 - observed, 1 - mean) if family == "binomial" else 0.0
    return np.asarray(2 * (scipy.special.kl_div(observed, mean) + other))


def separated(family: str, rows: Floats, observed: Floats) -> bool:
    """Whether the likelihood rises for ever in some direction, which a linear program finds."""
    basis = np.linalg.qr(unit_columns(rows)[0])[0]
    signs = np.where(observed == 0, -1.0, 1.0 * (family == "binomial"))
    edge = (basis * signs[:, None])[signs != 0]
    inner = basis[signs == 0]
    found = scipy.optimize.linprog(
        -edge.sum(axis=0), -edge, np.zeros(len(edge)), inner, np.zeros(len(inner)), bounds=(-1, 1)
    )
    return bool(found.fun < -1e-5)


def likelihood_fit(family: str, mean: Mean, observed: Floats, starts: list[Floats]) -> Estimates:
    """Binomial or Poisson, by Fisher scoring in a trust region."""

    def pearson(values: Floats) -> tuple[Floats, Floats]:
        fitted, jacobian = mean(values)
        errors = np.sqrt(
            np.maximum(fitted * (1 - fitted) if family == "binomial" else fitted, 1e-300)
        )
        return np.nan_to_num(jacobian / errors[:, None]), np.nan_to_num(
            (observed - fitted) / errors
        )

    def loss(values: Floats) -> float:
        return float(
            np.nan_to_num(
                deviances(family, observed, mean(values)[0]).sum() / 2, nan=np.inf, posinf=np.inf
            )
        )

    def fitted_from(start: Floats) -> Floats:
        axes = whitener(pearson(start)[0])
        found = scipy.optimize.minimize(
            lambda step: loss(start + axes @ step),
            np.zeros(len(start)),
            method="trust-exact",
            jac=lambda step: -(own := pearson(start + axes @ step))[1] @ own[0] @ axes,
            hess=lambda step: (own := pearson(start + axes @ step)[0] @ axes).T @ own,
            options={"gtol": 1e-8, "maxiter": 200, "max_trust_radius": 1e6},
        )
        return np.asarray(start + axes @ found.x)

    usable = [s for s in starts if loss(s) < np.inf and not dependent_columns(pearson(s)[0])]
    if not usable:
        raise NoFitError("the guesses make some response impossible")
    values = min(map(fitted_from, usable), key=loss)
    fitted = mean(values)[0]
    root = _require_stationary(*pearson(values), 1.0)
    if (
        len(starts) > 1
        and np.minimum(fitted, 1 - fitted if family == "binomial" else 1).max() < 1e-5
    ):
        raise NoFitError("the responses are separated, so the estimates run off without end")
    return Estimates(values, root, 1.0, 0.0)


def subset_fitter(
    family: str, mean: Mean, observed: Floats, blocks: Blocks, starts: list[Floats], linear: bool
) -> Callable[[Bools], tuple[Floats, Floats]]:
    """A function that fits the marked observations, and gives the mean and its Jacobian at all.

    Blocks count as fixed, so nothing rests on a variance ratio that an outlier has distorted.
    """
    effects = np.eye(len(blocks.sizes))[blocks.of][:, : len(observed) * bool(blocks.ratio)]

    def refit(kept: Bools) -> tuple[Floats, Floats]:
        def part(values: Floats) -> tuple[Floats, Floats]:
            means, jacobian = mean(values)
            return means[kept], jacobian[kept]

        within = Blocks(blocks.of[kept], np.inf if blocks.ratio else 0.0)
        if family != "gaussian":
            return mean(likelihood_fit(family, part, observed[kept], starts).values)
        values = starts[0]
        if not linear:
            rescaled = _rescaled(part, observed[kept], starts[-1])
            values = _least_squares(part, observed[kept], within, [values, rescaled], rough=True)
        means, jacobian = mean(values)
        rows = unit_columns(np.column_stack([jacobian, effects]))[0]
        # This fits a linear mean whole. Of a nonlinear one only the blocks' effects are left.
        free = rows if linear else rows[:, jacobian.shape[1] :]
        step = np.linalg.lstsq(free[kept], (observed - means)[kept], rcond=DEPENDENT)[0]
        return means + free @ step, rows

    return refit
