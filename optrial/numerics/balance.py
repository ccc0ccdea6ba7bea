"""Features of the covariates, which the draws balance and the variance estimate adjusts for.

The nonlinear features come from the Nyström approximation of a kernel matrix (Williams and Seeger
2001, Using the Nyström method to speed up kernel machines, NIPS 13).
"""

import numpy as np

from optrial.numerics.linalg import Floats, orthonormal_basis, row_squares

_LANDMARKS = 400
_CURVES = 56
_CHUNK = 20_000
_LINEAR = 4.0
"""The weight of the linear terms. At 1, a fifth of their chance imbalance is left in 20 units."""


def linear_features(covariates: Floats) -> Floats:
    """Return an orthonormal basis of the centred covariates, units × rank."""
    centred = covariates - covariates.mean(axis=0)
    varied = np.abs(centred).max(axis=0, initial=0) > 1e-12 * np.abs(covariates).max(axis=0)
    return orthonormal_basis(centred[:, varied]) if varied.any() else centred[:, :0]


def balance_features(covariates: Floats) -> Floats:
    """Return Φ, units × features, so that ‖Φ'z‖² measures the imbalance of an assignment z.

    ΦΦ' adds three centred matrices, on k whitened covariates w: the hat matrix H, for the
    covariates; H∘H, for their products; and exp(−‖wᵢ − wⱼ‖²/k), for near neighbours. The last two
    have trace 1, and are cut to their leading directions, found on some landmark units. The
    covariates' columns come first.
    """
    basis = linear_features(covariates)
    units, size = basis.shape
    if not size:
        return basis
    white = basis * np.sqrt(units)
    marks = white[np.random.default_rng(0).permutation(units)[:_LANDMARKS]]
    among = _similarities(marks, marks)
    spreads = np.einsum("kii->k", among) / len(marks) - among.mean(axis=(1, 2))
    scales = np.divide(1 / units, spreads, out=np.zeros(2), where=spreads > 1e-9)
    mixed = np.tensordot(scales, among, 1)
    mixed -= mixed.mean(axis=0)
    spectrum, axes = np.linalg.eigh(mixed - mixed.mean(axis=1, keepdims=True))
    leading = np.flatnonzero(spectrum > 1e-6 * len(marks) / units)[::-1][:_CURVES]
    lift = axes[:, leading] / np.sqrt(spectrum[leading])
    curves = np.vstack(
        [
            np.tensordot(scales, _similarities(white[start : start + _CHUNK], marks), 1) @ lift
            for start in range(0, units, _CHUNK)
        ]
    )
    return np.hstack([basis * np.sqrt(_LINEAR / size), curves - curves.mean(axis=0)])


def _similarities(rows: Floats, marks: Floats) -> Floats:
    """Return the quadratic and the Gaussian kernel between rows and landmarks, 2 × rows × marks."""
    inner = rows @ marks.T
    distances = row_squares(rows)[:, None] + row_squares(marks) - 2 * inner
    return np.array([inner**2, np.exp(-distances / rows.shape[1])])
