"""Array types, and the linear algebra that more than one part uses."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Arms = NDArray[Any]
"""Each unit's arm, from 0. Two arms may be booleans."""

DEPENDENT = 1e-10
"""A column of length 1 counts as collinear when its residual on the others is below this."""
SINGULAR = 1e-13
"""Columns of length 1 count as singular when their least singular value is below this."""
_TALL = 20_000


def unit_columns(matrix: Floats) -> tuple[Floats, Floats]:
    """Scale the columns to length 1, and also return their lengths (1 for a zero column)."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    return matrix / lengths, lengths


def triangle(matrix: Floats) -> Floats:
    """Return the upper triangular R of the QR decomposition, for which R'R = X'X."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def dependent_columns(matrix: Floats, tolerance: float = DEPENDENT) -> dict[int, list[int]]:
    """Map each column that is a linear combination of earlier ones to those columns."""
    if len(matrix) > _TALL and _is_clearly_independent(matrix, tolerance):
        return {}
    reduced = triangle(unit_columns(matrix)[0])
    basis = np.zeros((len(reduced), 0))
    kept: list[int] = []
    found: dict[int, list[int]] = {}
    for index, column in enumerate(reduced.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        length = np.linalg.norm(rest)
        if length > tolerance:
            basis = np.column_stack([basis, rest / length])
            kept.append(index)
        else:
            parts = np.linalg.lstsq(reduced[:, kept], column, rcond=None)[0]
            found[index] = [kept[k] for k in np.flatnonzero(np.abs(parts) > 1e-6)]
    return found


def _is_clearly_independent(matrix: Floats, tolerance: float) -> bool:
    """Judge by X'X, which is far quicker than QR for many rows, but has half the digits."""
    with np.errstate(all="ignore"):
        gram = matrix.T @ matrix
        lengths = np.sqrt(np.diag(gram))
        correlations = gram / np.outer(lengths, lengths)
    if not correlations.size or not np.isfinite(correlations).all() or lengths.min() < 1e-100:
        return False
    return bool(np.linalg.eigvalsh(correlations)[0] > max(1e-6, 4 * tolerance**2))


def orthonormal_basis(matrix: Floats) -> Floats:
    """Return an orthonormal basis of the column space, whatever the rank."""
    left, values, _ = np.linalg.svd(unit_columns(matrix)[0], full_matrices=False)
    return left[:, values > DEPENDENT]


def whitener(matrix: Floats) -> Floats:
    """Return the upper triangular T for which `matrix @ T` has orthonormal columns."""
    scaled, lengths = unit_columns(matrix)
    inverse: Floats = np.linalg.inv(triangle(scaled)) / lengths[:, None]
    return inverse


def log_det_gram(matrix: Floats) -> float:
    """Return log det X'X without forming X'X, or minus infinity if the columns are dependent."""
    if len(matrix) < matrix.shape[1]:
        return -np.inf
    scaled, lengths = unit_columns(matrix)
    reduced = triangle(scaled)
    # A pivot alone can stay large when the earlier columns are nearly dependent themselves.
    if np.linalg.svd(reduced, compute_uv=False)[-1] <= SINGULAR:
        return -np.inf
    return float(2 * np.log(np.abs(np.diag(reduced)) * lengths).sum())


def row_squares(matrix: Floats) -> Floats:
    """Return the sum of squares of each row."""
    squares: Floats = np.einsum("ij,ij->i", matrix, matrix)
    return squares


def eigen_seconds(size: int) -> float:
    """Estimate the seconds that an eigendecomposition of this size takes on this machine."""
    return 0.0 if size < 600 else _eigen_pace() * size**3


@cache
def _eigen_pace() -> float:
    matrix = np.cos(np.arange(400.0**2).reshape(400, 400) ** 2)
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        np.linalg.eigh(matrix)
        seconds.append(time.perf_counter() - started)
    return 0.5 * min(seconds) / len(matrix) ** 3  # large matrices use the processor better


_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that it is limited too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread, which is faster for small matrices.

    The limit applies to the whole process, so it is lifted only when its last user leaves.
    """
    global _blas_users
    with _blas_lock:
        if wanted and not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users += wanted
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= wanted
            if not _blas_users:
                _blas_limit.close()


def dense_ranks(values: NDArray[Any]) -> Ints:
    """Numbers the distinct values, or the distinct rows, from 0 in their sorted order."""
    return np.unique(values, axis=0 if values.ndim > 1 else None, return_inverse=True)[1]


def with_intercept(matrix: Floats) -> Floats:
    """The matrix with a column of ones before its own."""
    return np.column_stack([np.ones(len(matrix)), matrix])
