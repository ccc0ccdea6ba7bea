"""Responses that lie too far from what the other runs predict.

The test is that of the largest externally studentized residual, with Bonferroni's correction (Cook
and Weisberg 1982, Residuals and Influence in Regression, section 2.2.2). Two slips can hide each
other, so several runs are set aside in turn, as in Rosner (1983), Percentage points for a
generalized ESD many-outlier procedure, Technometrics 25. Each step refits the model and uses the
fall in deviance, which also serves nonlinear means and counts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.design.analysis.fitting import NoFitError, deviances
from optrial.numerics.linalg import Bools, Floats, Ints, orthonormal_basis, row_squares

FALSE_ALARMS = 0.005
"""The most often that a sheet without slips has any run named, if a linear model with normal
errors is true."""
_MOST_SET_ASIDE = 5

Refit = Callable[[Bools], tuple[Floats, Floats]]
"""Fits the model to the marked observations, and gives the mean and its Jacobian at them all."""


class Outlier(NamedTuple):
    observation: int
    predicted: float
    """By the fit without the outliers."""
    rivals: Ints
    """Other observations at which a slip would explain the data just as well."""


class _Subset:
    """The fit to some of the observations."""

    def __init__(self, family: str, observed: Floats, refit: Refit, kept: Bools) -> None:
        self.kept = kept
        self.means, jacobian = refit(kept)
        if family == "gaussian":
            self.squares = (observed - self.means) ** 2
        else:
            self.squares = deviances(family, observed, self.means)
            jacobian = jacobian / np.sqrt(np.maximum(self.means, 1e-300))[:, None]
        self.deviance = float(self.squares[kept].sum())
        if not np.isfinite(self.deviance) or not np.isfinite(jacobian[kept]).all():
            raise NoFitError("the fit is not finite")
        basis = orthonormal_basis(jacobian[kept])
        self.df = len(basis) - basis.shape[1]
        self.room = np.zeros(len(kept))
        """1 less the leverage."""
        self.room[kept] = 1 - row_squares(basis)
        self.testable = self.room > 1e-8

    def farthest(self) -> int:
        """The kept observation with the largest studentized residual."""
        sizes = self.squares / np.where(self.testable, self.room, 1.0)
        return int(np.where(self.testable, sizes, -1.0).argmax())


def outliers(family: str, observed: Floats, refit: Refit) -> list[Outlier]:
    """The observations to name, for a Gaussian or a Poisson response."""
    count = len(observed)
    # Counts may vary more than Poisson's law allows, but are not taken to vary less.
    floor = _rounding_variance(observed) if family == "gaussian" else 1.0
    found: list[Outlier] = []
    rivals: dict[int, Ints] = {}
    try:
        before = _Subset(family, observed, refit, np.ones(count, dtype=bool))
        for step in range(1, min(before.df // 2, _MOST_SET_ASIDE) + 1):
            suspect = before.farthest()
            after = _Subset(family, observed, refit, before.kept & (np.arange(count) != suspect))
            rivals[suspect] = np.flatnonzero(after.kept & before.testable & ~after.testable)
            variance = max(after.deviance / after.df, floor)
            # Any `step` runs could have been set aside, and any of them last.
            level = FALSE_ALARMS / 2**step / (step * math.comb(count, step))
            if before.deviance - after.deviance > variance * _critical(after.df, level):
                # A sound run can be set aside before the slip that dragged the fit from it.
                far = after.squares > variance * _critical(after.df, FALSE_ALARMS / count)
                found = [Outlier(k, float(after.means[k]), rivals[k]) for k in rivals if far[k]]
            before = after
    except NoFitError:
        pass  # too little is left to fit, so no further run can be judged
    return sorted(found, key=lambda outlier: outlier.observation)


def _critical(df: int, level: float) -> float:
    """The square of Student's two-sided critical value."""
    return float(scipy.special.stdtrit(df, level / 2) ** 2)


def _rounding_variance(observed: Floats) -> float:
    """What the recording alone adds: step² / 12, for responses that are all multiples of a step.

    Without this floor, scores that mostly tie would make a difference of one step look endless.
    """
    step = 1e-7 * float(np.median(np.abs(observed))) or 1e-7 * float(np.abs(observed).max())
    for decimals in range(10):
        scaled = observed * 10.0**decimals
        whole = np.round(scaled)
        if np.abs(whole).max() < 1e15 and np.allclose(scaled, whole, rtol=1e-12, atol=0):
            step = max(step, float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**decimals)
            break
    return step**2 / 12
