"""The test of each effect, given all the others.

An F test uses the error of the effect's own stratum, and a family with known dispersion gets Wald's
test. With no degrees of freedom for error, the effects themselves give a pseudo standard error, as
in Lenth (1989), "Quick and easy analysis of unreplicated factorials", Technometrics 31, 469–473.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import scipy.special

from optrial.design.analysis.degrees_of_freedom import contrast_strata
from optrial.design.analysis.inference import FittedModel
from optrial.numerics.linalg import Floats

Method = Literal["F", "Wald", "Lenth"]

_FEWEST_FOR_LENTH = 3
_LEAST_NOISE = 1e-9
"""As a share of the responses' size. Below it, a perfect fit would test its own rounding errors."""


class EffectTest(NamedTuple):
    """One row of the analysis of variance. Only an effect of one df has an estimate."""

    df: int
    error_df: float
    F: float
    p_value: float
    estimate: float
    std_error: float


def effect_tests(
    fit: FittedModel, tested: Mapping[str, Floats]
) -> tuple[dict[str, EffectTest], Method]:
    """Tests that each effect's combinations of the parameters, one a row, are all 0."""
    estimates = fit.estimates
    sigma = estimates.sigma
    error_df = {effect: fit.effect_df(contrasts) for effect, contrasts in tested.items()}
    method: Method = "F" if fit.family.estimates_dispersion else "Wald"
    if not any(error_df.values()) and (pseudo := _lenth(fit, tested)) is not None:
        method = "Lenth"
        sigma = pseudo
        error_df = dict.fromkeys(tested, sum(map(len, tested.values())) / 3)
    if method != "Wald" and np.isfinite(sigma):
        sigma = max(sigma, _LEAST_NOISE * float(np.abs(fit.data.values).max()), 1e-150)
    tests = {}
    for effect, contrasts in tested.items():
        values = contrasts @ estimates.values
        root = contrasts @ estimates.root * (sigma if error_df[effect] else np.nan)
        tests[effect] = _test(values, root, error_df[effect])
    return tests, method


def _test(values: Floats, root: Floats, error_df: float) -> EffectTest:
    """For estimates with the covariance root root′."""
    df = len(values)
    statistic = np.nan
    if np.isfinite(root).all():
        statistic = float(np.sum(np.linalg.lstsq(root, values)[0] ** 2) / df)
    if np.isfinite(error_df):
        p_value = float(scipy.special.fdtrc(df, error_df, statistic))
    else:
        p_value = float(scipy.special.chdtrc(df, df * statistic))
    return EffectTest(
        df=df,
        error_df=error_df,
        F=statistic,
        p_value=p_value,
        estimate=float(values[0]) if df == 1 else np.nan,
        std_error=float(np.linalg.norm(root)) if df == 1 else np.nan,
    )


def _lenth(fit: FittedModel, tested: Mapping[str, Floats]) -> float | None:
    """The σ that gives Lenth's pseudo standard error, or None if his method does not apply.

    It needs uncorrelated contrasts of equal variance, all in one stratum.
    """
    if not fit.family.is_normal or fit.data.spec.mean is not None or not tested:
        return None
    contrasts = np.vstack(list(tested.values()))
    root = contrasts @ fit.estimates.root
    covariance = root @ root.T
    variance = float(covariance.diagonal().mean())
    if len(contrasts) < _FEWEST_FOR_LENTH or not np.allclose(
        covariance / variance, np.eye(len(contrasts)), atol=1e-6
    ):
        return None
    if fit.blocks.ratio:
        inside = contrast_strata(fit.rows, fit.blocks, fit.estimates.root, contrasts)[0]
        if not inside.all():
            return None
    sizes = np.abs(contrasts @ fit.estimates.values)
    first = 1.5 * np.median(sizes)
    # With most effects exactly 0, as from coarse scores, there is no scale to judge the others by.
    if first <= _LEAST_NOISE * sizes.max() or not first:
        return None
    pseudo = 1.5 * float(np.median(sizes[sizes < 2.5 * first]))
    return pseudo / variance**0.5 if pseudo > _LEAST_NOISE * sizes.max() else None
