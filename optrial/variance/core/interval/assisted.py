"""The model behind the assisted variance estimate, fitted to one exposure's observed units."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints, orthonormal_basis, row_squares

_FEW = 8


def fit_arm(
    design: Floats, values: Floats, weights: Floats, clusters: Ints, warn: Callable[[str], None]
) -> tuple[Floats, Floats]:
    """Weighted least squares: fitted values for all units, and the observed ones' residuals.

    A fit shrinks its residuals, so each cluster's are inflated by (I − H)^(-1/2), with H its block
    of the hat matrix. For a single unit that is 1/√(1 − h). `weights` is 0 for unobserved units.
    """
    seen = np.flatnonzero(weights)
    names, cluster = np.unique(clusters[seen], return_inverse=True)
    if len(names) < _FEW:
        noun = "units" if len(names) == len(seen) else "clusters"
        warn(f"An exposure was seen in fewer than {_FEW} {noun}, so the interval is only rough.")
    if len(names) < 2:
        return np.zeros(len(design)), values
    roots = np.sqrt(weights[seen])
    rows = design[seen] * roots[:, None]
    columns = [0, *np.flatnonzero(np.ptp(design[seen], axis=0) > 0)]

    def fitted_exactly(chosen: list[int]) -> int:
        return int(np.sum(_leverages(orthonormal_basis(rows[:, chosen]), cluster)[0] > 1 - 1e-8))

    while len(columns) > 1 and fitted_exactly(columns):
        # Such a residual is always 0, which would hide its variance.
        columns = min(
            ([c for c in columns if c != out] for out in columns[:0:-1]), key=fitted_exactly
        )
        warn(
            "A covariate singles out one unit or cluster of an arm (leverage 1), so it was left "
            "out of that arm's fit for the variance estimate."
        )
    # Centring first keeps the minimum-norm solution from moving with the outcomes' level.
    level = weights @ values / weights.sum()
    slopes = np.linalg.lstsq(rows[:, columns], (values[seen] - level) * roots, rcond=1e-10)[0]
    fitted, inflated = level + design[:, columns] @ slopes, np.zeros(len(design))
    residuals = (values - fitted)[seen] * roots
    inflated[seen] = _inflate(residuals, orthonormal_basis(rows[:, columns]), cluster) / roots
    return fitted, inflated


def _sums(cluster: Ints, values: Floats) -> Floats:
    members = scipy.sparse.csc_array((np.ones(len(cluster)), cluster, np.arange(len(cluster) + 1)))
    return np.asarray(members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _leverages(basis: Floats, cluster: Ints) -> tuple[Floats, Floats | None]:
    """The eigenvalues of each cluster's Q'Q, and their axes; for single units just each h."""
    if cluster.max() + 1 == len(cluster):
        return row_squares(basis), None
    spectra, axes = np.linalg.eigh(_sums(cluster, basis[:, :, None] * basis[:, None]))
    return spectra, axes


def _inflate(residuals: Floats, basis: Floats, cluster: Ints) -> Floats:
    """(I − QQ')^(-1/2) r = r + Q f(Q'Q) Q'r in each cluster, with f(λ) = ((1 − λ)^(-1/2) − 1)/λ."""
    spectra, axes = _leverages(basis, cluster)
    left = np.sqrt(1 - spectra)
    if axes is None:
        return residuals / left
    along = np.einsum("gab,ga->gb", axes, _sums(cluster, basis * residuals[:, None]))
    extra = np.einsum("gab,gb->ga", axes, along / (left * (1 + left)))
    return np.asarray(residuals + np.einsum("ia,ia->i", basis, extra[cluster]))
