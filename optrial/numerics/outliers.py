"""Rows that dwarf the rest, and would take every digit of an orthonormal basis."""

import numpy as np

from optrial.numerics.linalg import Floats

_FEW = 10
FAR = 1e3


def shrinkage(matrix: Floats) -> Floats:
    """For each row, the factor that brings it within FAR times the others' spread, or else 1."""
    factors = np.ones(len(matrix))
    for column in matrix.T:
        distances = np.abs(column - np.median(column))
        apart = distances[distances > 1e-13 * distances.max()]
        if len(apart):
            place = max(len(apart) - 1 - min(_FEW, len(matrix) // 2), 0)
            reach = FAR * np.partition(apart, place)[place]
            factors = np.minimum(factors, reach / np.maximum(distances, reach))
    return factors
