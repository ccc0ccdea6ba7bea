"""Responses that lie too far from what the other runs predict.

The test is that of the largest externally studentized residual, with Bonferroni's correction (Cook
and Weisberg 1982, Residuals and Influence in Regression, section 2.2.2). Two outliers can mask
each other, so several runs are set aside in turn, as in Rosner (1983), Percentage points for a
generalized ESD many-outlier procedure, Technometrics 25. Each step refits the model and uses the
fall in deviance, which also serves nonlinear means and counts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.design.analysis.estimates import Mean, NoFitError
from optrial.design.analysis.least_squares import nonlinear_least_squares, rescaled_start
from optrial.design.analysis.likelihood import likelihood_fit
from optrial.design.core.blocks import Blocks
from optrial.models.families import Family
from optrial.numerics.linalg import (
    DEPENDENT,
    Bools,
    Floats,
    Ints,
    orthonormal_basis,
    row_squares,
    unit_columns,
)

FALSE_ALARMS = 0.005
"""The highest probability that any run is called an outlier, if a linear model with normal errors
is true."""
_MOST_SET_ASIDE = 5

Refit = Callable[[Bools], tuple[Floats, Floats]]
"""Fits the model to the marked observations, and gives the mean and its Jacobian at them all."""


class Outlier(NamedTuple):
    """An observation that is too far from the fit to the others."""

    observation: int
    predicted: float
    """Its mean under the fit without the outliers."""
    rivals: Ints
    """Other observations at which an error would explain the data just as well."""


def subset_fitter(
    family: Family, mean: Mean, observed: Floats, blocks: Blocks, starts: list[Floats], linear: bool
) -> Refit:
    """A function that refits the model to some of the observations.

    Blocks count as fixed, so nothing rests on a variance ratio that an outlier has distorted.
    """
    effects = np.eye(len(blocks.sizes))[blocks.of][:, : len(observed) * bool(blocks.ratio)]

    def refit(kept: Bools) -> tuple[Floats, Floats]:
        def part(values: Floats) -> tuple[Floats, Floats]:
            means, jacobian = mean(values)
            return means[kept], jacobian[kept]

        if not family.is_normal:
            return mean(likelihood_fit(family, part, observed[kept], starts).values)
        values = starts[0]
        if not linear:
            within = Blocks(blocks.of[kept], np.inf if blocks.ratio else 0.0)
            both = [values, rescaled_start(part, observed[kept], starts[-1])]
            values = nonlinear_least_squares(part, observed[kept], within, both, rough=True)
        means, jacobian = mean(values)
        rows = unit_columns(np.column_stack([jacobian, effects]))[0]
        # This step fits a linear mean in full. Of a nonlinear one only the blocks' effects remain.
        free = rows if linear else rows[:, jacobian.shape[1] :]
        step = np.linalg.lstsq(free[kept], (observed - means)[kept], rcond=DEPENDENT)[0]
        return means + free @ step, rows

    return refit


class _Subset:
    """The fit to some of the observations."""

    def __init__(self, family: Family, observed: Floats, refit: Refit, kept: Bools) -> None:
        self.kept = kept
        self.means, jacobian = refit(kept)
        self.squares = family.deviance(observed, self.means)
        jacobian = jacobian / np.sqrt(np.maximum(family.variance(self.means), 1e-300))[:, None]
        self.deviance = float(self.squares[kept].sum())
        if not np.isfinite(self.deviance) or not np.isfinite(jacobian[kept]).all():
            raise NoFitError("the fit is not finite")
        basis = orthonormal_basis(jacobian[kept])
        self.df = len(basis) - basis.shape[1]
        self.residual_share = np.zeros(len(kept))
        """The share of an observation's variance that its residual has: 1 less its leverage."""
        self.residual_share[kept] = 1 - row_squares(basis)
        self.testable = self.residual_share > 1e-8

    def farthest(self) -> int:
        """The kept observation with the largest studentized residual."""
        sizes = self.squares / np.where(self.testable, self.residual_share, 1.0)
        return int(np.where(self.testable, sizes, -1.0).argmax())


def outliers(family: Family, observed: Floats, refit: Refit) -> list[Outlier]:
    """The observations that the test rejects, in order. It does not suit binary responses."""
    count = len(observed)
    # Counts may vary more than Poisson's law allows, but are not taken to vary less.
    floor = 1.0
    if family.estimates_dispersion:
        floor = _rounding_variance(observed) / float(family.variance(observed).max())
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
                # A sound run can be set aside before the outlier that dragged the fit from it.
                far = after.squares > variance * _critical(after.df, FALSE_ALARMS / count)
                found = [Outlier(k, float(after.means[k]), rivals[k]) for k in rivals if far[k]]
            before = after
    except NoFitError:
        pass  # too little is left to fit, so no further run can be tested
    return sorted(found, key=lambda outlier: outlier.observation)


def _critical(df: int, level: float) -> float:
    """The square of Student's two-sided critical value."""
    return float(scipy.special.stdtrit(df, level / 2) ** 2)


def _rounding_variance(observed: Floats) -> float:
    """The variance that rounding alone adds: step² / 12, if all responses are multiples of a step.

    Without this floor, scores that mostly tie would make an outlier of any that does not.
    """
    step = 1e-7 * float(np.median(np.abs(observed))) or 1e-7 * float(np.abs(observed).max())
    for decimals in range(10):
        scaled = observed * 10.0**decimals
        whole = np.round(scaled)
        if np.abs(whole).max() < 1e15 and np.allclose(scaled, whole, rtol=1e-12, atol=0):
            step = max(step, float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**decimals)
            break
    return step**2 / 12
