"""What follows from a fit: tests and intervals, residuals, and a test of lack of fit.

Tests are t tests if the dispersion is estimated, and Wald tests otherwise. Lack of fit is tested
against pure error (Draper and Smith 1998, Applied Regression Analysis), or by the deviance.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from optrial.design.analysis.degrees_of_freedom import contrast_strata
from optrial.design.analysis.estimates import Estimates
from optrial.design.analysis.observations import Observations
from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import Floats, orthonormal_basis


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
        residuals = (data.values - means) / np.sqrt(self.family.variance(means))
        names = np.array(data.responses.names)[data.columns]
        columns = {"observed": data.values, "fitted": means, "residual": residuals}
        return pd.DataFrame({"row": data.runs + 1, "response": names} | columns)

    def prediction(self, predictor: float, gradient: Floats, alpha: float) -> Floats:
        """The mean at a point, and the ends of its 1 − `alpha` interval by the delta method.

        `predictor` and `gradient` are the point's. The ends are NaN if the error is unknown.
        """
        fixed = self.blocks.ratio == np.inf
        gradient = gradient - fixed * self.rows.mean(axis=0)
        variance = np.sum((gradient @ self.estimates.root) ** 2) + fixed / len(self.rows)
        quantile = scipy.special.stdtrit(self.error_df(gradient[None])[0], 1 - alpha / 2)
        margin = self.estimates.sigma * np.sqrt(variance) * quantile
        margin = margin if np.isfinite(margin) else np.nan
        return self.data.spec.link.mean(predictor + np.array([0, -margin, margin]))

    def lack_of_fit(self) -> LackOfFit | None:
        """Tests the model against one with a free mean at each setting, if replicates allow it."""
        groups = self.data.groups
        observed = self.data.values
        counts = np.bincount(groups)
        if len(counts) == len(groups):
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
        averages = np.bincount(groups, observed) / counts
        means = np.bincount(groups, self.means) / counts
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
