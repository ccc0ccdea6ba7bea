"""Coordinates that stay accurate when a few units are far larger than the rest.

In an orthonormal basis, the arm without such a unit has an eigenvalue that is lost in rounding.
"""

import numpy as np
import scipy.linalg

from optrial.numerics.linalg import Floats, whitener
from optrial.numerics.outliers import shrinkage


def graded_rows(matrix: Floats) -> tuple[Floats, float]:
    """X T with each outlier along an axis of its own, and log det T'T.

    Any arm's Gram matrix is then well conditioned once its diagonal is scaled to 1.
    """
    turn = whitener(matrix * shrinkage(matrix)[:, None])
    rows = matrix @ turn
    axes = scipy.linalg.qr(rows.T, mode="economic", pivoting=True)[0]
    return rows @ axes, float(2 * np.log(np.abs(np.diag(turn))).sum())
