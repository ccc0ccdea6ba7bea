"""How well a model fits: R², adjusted and predicted, and whether another scale would fit better.

The predicted R² is from the errors of leaving out each run in turn (Allen 1974, Technometrics 16,
125–127). The scale is chosen as in Box and Cox (1964), "An analysis of transformations", JRSS B 26,
211–252.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.design.analysis.inference import FittedModel
from optrial.formulas.expression import quoted
from optrial.numerics.linalg import Bools, Floats, orthonormal_basis, row_squares, with_intercept

_POWERS = {
    0.0: "log({})",
    0.5: "sqrt({})",
    -1.0: "1 / {}",
    -0.5: "1 / sqrt({})",
    2.0: "{}**2",
    -2.0: "1 / {}**2",
}
"""The powers that may be suggested, the most familiar first."""
_GRID = np.round(np.linspace(-2, 2, 81), 2)
"""The powers that are compared."""
_CLEAR = 0.01
"""The p-value below which the summary doubts the response's scale or its variance."""
_FEWEST_DF = 4


class Goodness(NamedTuple):
    """A figure is NaN where it has no meaning, as the last two have none for a saturated model."""

    sigma: float
    r2: float
    adjusted_r2: float
    predicted_r2: float


def goodness(fit: FittedModel, chosen: Bools, is_mixture: bool) -> Goodness:
    """The figures for the `chosen` observations, which are one response's.

    Blocks' effects count as fitted. For counts, the squares are deviances.
    """
    data = fit.data
    observed = data.values[chosen]
    trials = data.trials[chosen]
    # A formula that cannot fit a constant is compared with 0, and any other model with the mean.
    centred = data.spec.mean is not None or not fit.family.is_normal or fit.blocks.ratio == np.inf
    centred |= is_mixture or bool(np.abs(_residuals(fit.rows, np.ones(len(chosen)))).max() < 5e-3)
    mean = np.full(len(observed), centred * np.average(observed, weights=trials))
    total = float(trials @ fit.family.deviance(observed, mean))
    sigma = fit.estimates.sigma if fit.family.estimates_dispersion else np.nan
    if not total > 1e-24 * (observed @ observed):
        return Goodness(sigma, np.nan, np.nan, np.nan)
    fitted = fit.residuals()["fitted"].to_numpy()[chosen]
    left = float(trials @ fit.family.deviance(observed, fitted))
    per_df = total / (len(observed) - centred)
    if not fit.family.is_normal:
        df = len(observed) - fit.rows.shape[1]
        return Goodness(
            sigma, 1 - left / total, 1 - left / df / per_df if df > 0 else np.nan, np.nan
        )
    press = float(np.sum(_deleted_residuals(fit)[chosen] ** 2))
    return Goodness(sigma, 1 - left / total, 1 - sigma**2 / per_df, 1 - press / total)


def _residuals(columns: Floats, values: Floats) -> Floats:
    basis = orthonormal_basis(columns)
    return np.asarray(values - basis @ (basis.T @ values))


def _deleted_residuals(fit: FittedModel) -> Floats:
    """Each observation less its prediction from the others, or NaN if they cannot predict it.

    With P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻¹X′V⁻¹ that is (Py)ᵢ / Pᵢᵢ. For a nonlinear mean it is approximate.
    """
    blocks = fit.blocks
    residuals = blocks.decorrelated((fit.data.values - fit.means)[:, None])
    basis = blocks.decorrelated(orthonormal_basis(blocks.decorrelated(fit.rows)))
    diagonal = 1 - (blocks.absorbed / blocks.sizes)[blocks.of] - row_squares(basis)
    return np.asarray(
        blocks.decorrelated(residuals)[:, 0] / np.where(diagonal > 1e-9, diagonal, np.nan)
    )


def overdispersion(fit: FittedModel) -> float | None:
    """Pearson's χ² over its degrees of freedom, if counts vary clearly more than they should."""
    df = len(fit.rows) - fit.rows.shape[1]
    single_trials = fit.family.is_binary and fit.data.trials.max() == 1
    if fit.family.estimates_dispersion or single_trials or df < 1:
        return None
    statistic = float((fit.residuals()["residual"] ** 2).sum())
    return statistic / df if scipy.special.chdtrc(df, statistic) < _CLEAR else None


def suggested_transformation(fit: FittedModel, name: str) -> str | None:
    """An expression for the response, if its own scale fits a linear model clearly worse.

    That must still hold without the worst run, since a strong power also hides one mistyped value.
    """
    data = fit.data
    if data.spec.mean is not None or not fit.family.is_normal or data.values.min() <= 0:
        return None
    columns = fit.blocks.decorrelated(with_intercept(fit.rows))
    df = len(data.values) - fit.rows.shape[1] - len(fit.blocks.sizes) * bool(fit.blocks.ratio)
    with np.errstate(all="ignore"):
        every = _box_cox_residuals(fit, columns, data.values)
        plain = np.abs(every[:, _GRID == 1])
        if df < _FEWEST_DF or not np.isfinite(every**2).all() or plain.max() < 1e-9:
            return None
        worst = np.arange(len(columns)) == plain.argmax()
        set_aside = np.column_stack(
            [columns, fit.blocks.decorrelated(worst[:, None].astype(float))]
        )
        rest = _box_cox_residuals(fit, set_aside, data.values[~worst])
    excess = _excess_deviances(every, df)
    p_values = scipy.special.chdtrc(1, [excess[1.0], _excess_deviances(rest, df - 1)[1.0]])
    if p_values[0] >= _CLEAR or p_values[1] >= 0.05:
        return None
    plausible = [power for power in _POWERS if scipy.special.chdtrc(1, excess[power]) >= 0.05]
    power = plausible[0] if plausible else min(_POWERS, key=excess.__getitem__)
    return _POWERS[power].format(quoted(name)) if excess[power] < excess[1.0] - 2 else None


def _box_cox_residuals(fit: FittedModel, columns: Floats, counted: Floats) -> Floats:
    """Runs × powers. With the `counted` values at a geometric mean of 1, powers can be compared."""
    scaled = fit.data.values / np.exp(np.log(counted).mean())
    return _residuals(
        columns, fit.blocks.decorrelated(scipy.special.boxcox(scaled[:, None], _GRID))
    )


def _excess_deviances(residuals: Floats, df: int) -> dict[float, float]:
    """How much worse each power fits than the best does, as a χ² with one degree of freedom."""
    squares = np.sum(residuals**2, axis=0)
    squares = squares.clip(1e-20 * (squares[_GRID == 1][0] + 1e-9))
    return dict(zip(_GRID.tolist(), df * np.log(squares / squares.min()), strict=True))
