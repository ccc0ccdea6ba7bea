"""Scaling down extreme rows, which would otherwise ruin the precision of an orthonormal basis."""

import numpy as np

from optrial.numerics.linalg import Floats

_FEW = 10
FAR = 1e3


def shrinkage(matrix: Floats) -> Floats:
    """Return for each row the factor, at most 1, that brings it within FAR times the others'
    spread."""
    factors = np.ones(len(matrix))
    for column in matrix.T:
        distances = np.abs(column - np.median(column))
        apart = distances[distances > 1e-13 * distances.max()]
        if len(apart):
            place = max(len(apart) - 1 - min(_FEW, len(matrix) // 2), 0)
            reach = FAR * np.partition(apart, place)[place]
            factors = np.minimum(factors, reach / np.maximum(distances, reach))
    return factors
