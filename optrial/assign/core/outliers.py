"""Coordinates that keep their digits when a few units dwarf the rest.

In an orthonormal basis, the arm without such a unit has an eigenvalue that rounding swallows.
"""

import numpy as np
import scipy.linalg

from optrial.numerics.linalg import Floats, whitener

_FEW = 10
_FAR = 1e3


def shrinkage(matrix: Floats) -> Floats:
    """A factor for each row that brings it within reach of the others; 1 for all but outliers.

    Scaling a far row scales every assignment's determinant almost alike, and never changes which
    are singular.
    """
    factors = np.ones(len(matrix))
    for column in matrix.T:
        distances = np.abs(column - np.median(column))
        apart = distances[distances > 1e-13 * distances.max()]
        if len(apart):
            place = max(len(apart) - 1 - min(_FEW, len(matrix) // 2), 0)
            reach = _FAR * np.partition(apart, place)[place]
            factors = np.minimum(factors, reach / np.maximum(distances, reach))
    return factors


def graded_rows(matrix: Floats) -> tuple[Floats, float]:
    """X T with each outlier along an axis of its own, and log det T'T.

    Any arm's Gram matrix is then well conditioned once its diagonal is scaled to 1.
    """
    turn = whitener(matrix * shrinkage(matrix)[:, None])
    rows = matrix @ turn
    axes = scipy.linalg.qr(rows.T, mode="economic", pivoting=True)[0]
    return rows @ axes, float(2 * np.log(np.abs(np.diag(turn))).sum())
