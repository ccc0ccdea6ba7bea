"""Fits a mean to responses that are not normal, by maximum likelihood.

The method is Fisher scoring (Nelder and Wedderburn 1972, Journal of the Royal Statistical Society A
135), within a trust region. Separation, under which the estimates do not exist (Albert and Anderson
1984, Biometrika 71), is detected by a linear program.
"""

import numpy as np
import scipy.optimize

from optrial.design.analysis.estimates import Estimates, Mean, NoFitError, root_if_converged
from optrial.models.families import Family
from optrial.numerics.linalg import Floats, dependent_columns, unit_columns, whitener


def require_overlap(family: Family, rows: Floats, observed: Floats) -> None:
    """Raises NoFitError if a generalised linear model's responses are separated.

    They are if some change of the coefficients moves means towards the responses that lie at an
    end of the mean's range, and moves no other mean. The likelihood then rises without end.
    """
    low, high = family.mean_range
    signs = 1.0 * (observed == high) - (observed == low)
    basis = np.linalg.qr(unit_columns(rows)[0])[0]
    edge = (basis * signs[:, None])[signs != 0]
    inner = basis[signs == 0]
    found = scipy.optimize.linprog(
        -edge.sum(axis=0), -edge, np.zeros(len(edge)), inner, np.zeros(len(inner)), bounds=(-1, 1)
    )
    if found.fun >= -1e-5:
        return
    if np.ptp(observed) == 0:
        raise NoFitError(
            f"every response so far is {observed[0]:g}, so the estimates run off without end"
        )
    what = "successes from the failures" if family.is_binary else "zeros from the other counts"
    raise NoFitError(
        f"the responses are separated. The model can split the {what} perfectly, so the"
        " estimates run off without end"
    )


def likelihood_fit(
    family: Family, mean: Mean, observed: Floats, starts: list[Floats], trials: Floats | float = 1.0
) -> Estimates:
    """The estimates of least deviance that are reached from any of the starts.

    Each observation is the mean of its `trials`. If the family's dispersion is unknown, it is
    estimated from Pearson's residuals.
    """

    def pearson(values: Floats) -> tuple[Floats, Floats]:
        """The Jacobian and the residuals, each divided by √V(μ)."""
        fitted, jacobian = mean(values)
        errors = np.sqrt(np.maximum(family.variance(fitted) / trials, 1e-300))
        residuals = (observed - fitted) / errors
        return np.nan_to_num(jacobian / errors[:, None]), np.nan_to_num(residuals)

    def loss(values: Floats) -> float:
        deviance = (trials * family.deviance(observed, mean(values)[0])).sum()
        return float(np.nan_to_num(deviance / 2, nan=np.inf, posinf=np.inf))

    def fitted_from(start: Floats) -> Floats:
        axes = whitener(pearson(start)[0])  # along these, the information at the start is I

        def gradient(step: Floats) -> Floats:
            jacobian, residuals = pearson(start + axes @ step)
            return np.asarray(-residuals @ jacobian @ axes)

        def information(step: Floats) -> Floats:
            rows = pearson(start + axes @ step)[0] @ axes
            return np.asarray(rows.T @ rows)

        try:
            found = scipy.optimize.minimize(
                lambda step: loss(start + axes @ step),
                np.zeros(len(start)),
                method="trust-exact",
                jac=gradient,
                hess=information,
                options={"gtol": 1e-8, "maxiter": 200, "max_trust_radius": 1e6},
            )
        except ValueError:  # the estimates ran off so far that SciPy's step overflowed
            return start
        return np.asarray(start + axes @ found.x)

    usable = [s for s in starts if loss(s) < np.inf and not dependent_columns(pearson(s)[0])]
    if not usable:
        raise NoFitError("the guesses make some response impossible")
    values = min(map(fitted_from, usable), key=loss)
    fitted = mean(values)[0]
    jacobian, residuals = pearson(values)
    root = root_if_converged(jacobian, residuals, 1.0)
    # The linear program does not apply to a nonlinear mean, so its separation shows only here.
    low, high = family.mean_range
    at_the_ends = np.minimum(fitted - low, high - fitted).max() < 1e-5
    if len(starts) > 1 and at_the_ends and np.isin(observed, (low, high)).any():
        raise NoFitError("the responses are separated, so the estimates run off without end")
    sigma = 1.0
    if family.estimates_dispersion:
        error_df = len(observed) - len(values)
        sigma = float(np.linalg.norm(residuals) / np.sqrt(error_df)) if error_df else np.nan
    return Estimates(values=values, root=root, sigma=sigma, ratio=0.0)
