"""What follows from a fit: tests and intervals, residuals, and a test of lack of fit.

Tests are t tests if the dispersion is estimated, and Wald tests otherwise. Lack of fit is tested
against pure error (Draper and Smith 1998, Applied Regression Analysis), or by the deviance.
"""

import bisect
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from optrial.design.analysis.degrees_of_freedom import contrast_strata
from optrial.design.analysis.estimates import Estimates
from optrial.design.analysis.observations import Observations
from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import Floats, orthonormal_basis, row_squares

_NODES = 400


class LackOfFit(NamedTuple):
    """An F test, or a chi-squared test if there is no `error_df`."""

    statistic: float
    df: int
    error_df: int | None
    p_value: float


class FittedModel:
    """A model at its estimates."""

    def __init__(self, data: Observations, estimates: Estimates) -> None:
        self.data = data
        self.estimates = estimates
        self.family = data.spec.distribution
        self.blocks = Blocks(data.blocks.of, estimates.ratio)
        predictor, self.rows = data.predict(estimates.values)
        self.means = data.spec.link.mean(predictor)

    @property
    def block_level(self) -> float:
        """The mean effect of fixed blocks, which a prediction needs in place of the intercept."""
        fixed = self.blocks.ratio == np.inf
        return float(np.mean(self.data.values - self.means)) if fixed else 0.0

    def effect_df(self, contrasts: Floats) -> float:
        """The degrees of freedom for testing these combinations of the parameters together.

        If any lies between blocks, so does the test.
        """
        df = self.error_df(contrasts)
        if self.blocks.ratio:
            inside = contrast_strata(self.rows, self.blocks, self.estimates.root, contrasts)[0]
            df = df if inside.all() else df[~inside]
        return float(df.min())

    def error_df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom for testing each row's combination of the parameters."""
        if not self.family.estimates_dispersion:
            return np.full(len(contrasts), np.inf)
        if not self.blocks.ratio:
            return np.full(len(contrasts), len(self.rows) - self.rows.shape[1], dtype=float)
        df = contrast_strata(self.rows, self.blocks, self.estimates.root, contrasts)[1]
        return df.astype(float)

    def coefficients(self, alpha: float) -> pd.DataFrame:
        """Each estimate with its standard error, its p-value and its 1 − `alpha` interval."""
        values = self.estimates.values
        df = self.error_df(np.eye(len(values)))
        errors = self.estimates.sigma * np.linalg.norm(self.estimates.root, axis=1)
        margins = errors * scipy.special.stdtrit(df, 1 - alpha / 2)
        with np.errstate(all="ignore"):
            p_values = 2 * scipy.special.stdtr(df, -np.abs(values / errors))
        columns = {"estimate": values, "std_error": errors, "df": df, "p_value": p_values}
        interval = {"low": values - margins, "high": values + margins}
        return pd.DataFrame({"term": self.data.terms} | columns | interval)

    def residuals(self) -> pd.DataFrame:
        """Pearson's residuals. The fitted values include the blocks' predicted effects."""
        data = self.data
        block_means = self.blocks.means((data.values - self.means)[:, None])[:, 0]
        means = self.means + (self.blocks.absorbed * block_means)[self.blocks.of]
        residuals = (data.values - means) / np.sqrt(self.family.variance(means) / data.trials)
        names = np.array(data.responses.names)[data.columns]
        columns = {"observed": data.values, "fitted": means, "residual": residuals}
        return pd.DataFrame({"row": data.runs + 1, "response": names} | columns)

    def _variances(self, gradients: Floats) -> Floats:
        """The variance of the predictor at each of some points, over σ²."""
        fixed = self.blocks.ratio == np.inf
        return row_squares(self._centred(gradients) @ self.estimates.root) + fixed / len(self.rows)

    def _centred(self, gradients: Floats) -> Floats:
        """Under fixed blocks a prediction is the runs' mean, plus a contrast with those runs."""
        return np.asarray(gradients - (self.blocks.ratio == np.inf) * self.rows.mean(axis=0))

    def _around(self, predictors: Floats, variances: Floats, df: Floats, alpha: float) -> Floats:
        quantiles = scipy.special.stdtrit(df, 1 - alpha / 2)
        margins = self.estimates.sigma * np.sqrt(variances) * quantiles
        margins = np.where(np.isfinite(margins), margins, np.nan)
        return self.data.spec.link.mean(np.array([predictors - margins, predictors + margins]))

    def confidence_limits(self, predictors: Floats, gradients: Floats, alpha: float) -> Floats:
        """The 1 − `alpha` interval for the mean at each point, by the delta method: 2 × points.

        The predictors include the `block_level`. The limits are NaN if the error is unknown.
        """
        df = self.error_df(self._centred(gradients))
        return self._around(predictors, self._variances(gradients), df, alpha)

    def prediction_limits(self, predictor: float, gradient: Floats, alpha: float) -> Floats:
        """The 1 − `alpha` interval for one new run at a point.

        Under random blocks the run is in a new block, and under fixed ones in an average block.
        """
        variance = self._variances(gradient[None])
        if not self.family.is_normal:
            return self._count_limits(predictor, float(np.sqrt(variance[0])), alpha)
        df = self.error_df(self._centred(gradient[None]))
        new_block = self.blocks.ratio if self.blocks.ratio < np.inf else 0.0
        return self._around(np.array([predictor]), variance + 1 + new_block, df, alpha)[:, 0]

    def _count_limits(self, predictor: float, error: float, alpha: float) -> Floats:
        """Quantiles of a new count, or share of trials, averaged over a normal predictor."""
        normal = scipy.special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
        means = self.data.spec.link.mean(predictor + error * normal).clip(*self.family.mean_range)
        trials = round(float(np.median(self.data.trials)))
        if not np.isfinite(means).all() or means.max() > 1e15:
            return np.full(2, np.nan)

        def at_most(count: int) -> float:
            if self.family.is_binary:
                return float(scipy.special.bdtr(count, trials, means).mean())
            return float(scipy.special.pdtr(count, means).mean())

        counts = range(trials + 1 if self.family.is_binary else int(2 * means.max()) + 100)
        ends = [bisect.bisect_left(counts, p, key=at_most) for p in (alpha / 2, 1 - alpha / 2)]
        return np.asarray(np.array(ends) / trials)

    def lack_of_fit(self) -> LackOfFit | None:
        """Tests the model against one with a free mean at each setting, if replicates allow it."""
        groups = self.data.groups
        observed = self.data.values
        counts = np.bincount(groups, self.data.trials)
        if counts.max() == 1:
            return None
        if self.family.is_normal:
            # Blocks count as fixed in both models.
            effects = np.eye(len(self.blocks.sizes))[self.blocks.of]
            effects = effects[:, : len(groups) * bool(self.blocks.ratio)]
            indicators = groups[:, None] == np.arange(len(counts))
            total, total_df = _unexplained([self.rows, effects], observed - self.means)
            pure, pure_df = _unexplained([indicators, effects], observed - self.means)
            if pure <= 1e-20 * (observed @ observed):
                return None
            return _f_test(max(total - pure, 0.0), total_df - pure_df, pure, pure_df)
        averages = np.bincount(groups, self.data.trials * observed) / counts
        means = np.bincount(groups, self.data.trials * self.means) / counts
        deviance = float(counts @ self.family.deviance(averages, means))
        df = len(counts) - self.rows.shape[1]
        if self.family.estimates_dispersion:
            pure = float(self.family.deviance(observed, averages[groups]).sum())
            return _f_test(deviance, df, pure, len(groups) - len(counts))
        p_value = float(scipy.special.chdtrc(df, deviance))
        return LackOfFit(statistic=deviance, df=df, error_df=None, p_value=p_value) if df else None


def _f_test(excess: float, df: int, pure: float, pure_df: int) -> LackOfFit | None:
    if not df or not pure_df or not pure:
        return None
    statistic = excess / df / (pure / pure_df)
    p_value = float(scipy.special.fdtrc(df, pure_df, statistic))
    return LackOfFit(statistic=statistic, df=df, error_df=pure_df, p_value=p_value)


def _unexplained(columns: list[Floats], residuals: Floats) -> tuple[float, int]:
    """The sum of squares that a regression on the columns leaves, and its degrees of freedom."""
    basis = orthonormal_basis(np.column_stack(columns).astype(float))
    squares = float(np.sum((residuals - basis @ (basis.T @ residuals)) ** 2))
    return squares, len(basis) - basis.shape[1]
