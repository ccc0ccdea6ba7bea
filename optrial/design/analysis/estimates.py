"""What the ways of fitting share: the estimates, their starts, and the check of convergence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optrial.numerics.linalg import Floats, dependent_columns, whitener

Mean = Callable[[Floats], tuple[Floats, Floats]]
"""Gives each observation's mean and its gradient at some parameters. They are not finite where the
parameters are impossible."""

_STARTS = 8


class NoFitError(Exception):
    """The model cannot be fitted. The message completes "The model was not fitted: ..."."""


@dataclass(frozen=True)
class Estimates:
    """A model's estimated parameters, with their covariance σ² root root′."""

    values: Floats
    root: Floats
    sigma: float
    """The square root of the dispersion, which for normal errors is their standard deviation. It
    is 1 if the family fixes it, and NaN if no degrees of freedom are left to estimate it."""
    ratio: float
    """The variance between blocks over the error variance: 0 without blocks, and infinite if the
    blocks are fixed."""


def starts_around(guess: Floats) -> list[Floats]:
    """The guess and some random multiples of it, since a poor start can end in a local optimum."""
    multiples = np.exp(np.random.default_rng(0).normal(size=(_STARTS - 1, len(guess))))
    return [guess, *(guess * multiples)]


def root_if_converged(jacobian: Floats, residuals: Floats, scale: float) -> Floats:
    """The root of the estimates' covariance, if a further Gauss–Newton step would gain nothing.

    `scale` is the size of the residuals, against which that gain is measured.
    """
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
