"""Compiled routines for small symmetric matrices, of which only the lower triangle is used."""

import math

from optrial.numerics.jit import inner_kernel
from optrial.numerics.linalg import Floats

SINGULAR = 1e-10
"""A pivot below this, in whitened coordinates, makes a matrix singular."""


@inner_kernel
def copy_matrix(source: Floats, target: Floats) -> None:
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[a, b] = source[a, b]


@inner_kernel
def add_outer(matrix: Floats, rows: Floats, row: int, weight: float) -> None:
    for a in range(matrix.shape[0]):
        scaled = weight * rows[row, a]
        for b in range(a + 1):
            matrix[a, b] += scaled * rows[row, b]


@inner_kernel
def invert(matrix: Floats, inverse: Floats, ridge: float) -> float:
    """Set T so that T'T = (matrix + ridge I)⁻¹ and return its log det. Overwrites `matrix`.

    Without a ridge, a singular matrix gives infinity.
    """
    size = matrix.shape[0]
    log_det = 0.0
    product = 1.0
    for a in range(size):
        for b in range(a):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = total * inverse[b, b]
        pivot = matrix[a, a] + ridge
        for c in range(a):
            pivot -= matrix[a, c] * matrix[a, c]
        if ridge == 0.0 and not pivot > SINGULAR:
            return math.inf
        scale = 1.0 / math.sqrt(max(pivot, ridge))
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total -= matrix[a, c] * inverse[c, b]
            inverse[a, b] = total * scale
        inverse[a, a] = scale
        product *= scale
        if a % 16 == 15 or a == size - 1:
            log_det += 2.0 * math.log(product)
            product = 1.0
    return log_det
