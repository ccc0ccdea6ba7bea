"""Every information matrix of ±1 regressors that could beat a design, up to order and signs.

Branching on counts barely moves the bound of a two-level factorial, since many weightings give the
same M. But N runs make M a matrix of integers with diagonal N, in which each M_ij + M_jk + M_ik is
−N modulo 4. Few such matrices are good, and they are built here one row and column at a time.

Let M_r have r of the m columns, and let a further one with entries γ have s = N − γ'M_r⁻¹γ. Always
take next the column of largest s. The others then have no more, so by Hadamard's inequality, or by
(A⁻¹)_jj ≥ 1 / A_jj, for their Schur complement A:

    D(M) ≥ D(M_r) − (m − r) log s        A(M) ≥ A(M_r) + (m − r) / s

G obeys the same as A, as its mean over the remaining signs.

Searching the information matrices first, and the designs afterwards, is how maximal determinants
are proven (Moyssiadis and Kounias 1982, The exact D-optimal first order saturated design with 17
observations).
"""

import numpy as np

from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_AT_ONCE = 200
_MOST = 300_000
_MATRIX_SECONDS = 1e-6
"""The work of making and sorting one row of one matrix."""


def corners(size: int) -> Ints:
    """List the regressors at the corners of the cube: every row of `size` entries ±1 that starts
    with 1."""
    bits = np.arange(2 ** (size - 1))[:, None] >> np.arange(size - 1) & 1
    return np.column_stack([np.ones(len(bits), dtype=np.int64), 2 * bits - 1])


def gram_values(criterion: str, grams: Ints) -> Floats:
    """Compute the criterion D, A or G for each of a stack of information matrices."""
    if criterion == "D":
        return np.asarray(-np.linalg.slogdet(grams)[1])
    covariances = np.linalg.inv(grams)
    if criterion == "A":
        return np.asarray(np.trace(covariances, axis1=1, axis2=2))
    points = corners(grams.shape[1]).astype(float)
    outer = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
    parts = np.array_split(
        covariances.reshape(-1, outer.shape[1]), 1 + len(grams) * len(outer) // 10**6
    )
    return np.concatenate([(part @ outer.T).max(axis=1) for part in parts])


def _extended(grams: Ints, least: Floats, runs: int) -> Ints | None:
    """Extend each matrix by every column whose s is above its `least`. None if those are too many.

    With M_r = LL', γ'M_r⁻¹γ is the sum of the squares of z = L⁻¹γ, which grows with each entry.
    """
    size = grams.shape[1]
    roots = np.linalg.cholesky(grams)
    owner = np.arange(len(grams))
    left = runs - least + 1e-9
    column = np.zeros((len(grams), 0), dtype=np.int64)
    z = np.zeros((len(grams), 0))
    for k in range(size):
        centre = (roots[owner, k, :k] * z).sum(axis=1)
        pivot = roots[owner, k, k]
        reach = np.sqrt(np.maximum(left, 0)) * pivot
        # The first entry fixes the column's sign, and the others modulo 4.
        base, step = (-runs - column[:, 0] - grams[owner, 0, k], 4) if k else (0 * owner + runs, 2)
        first = base + step * np.ceil(((centre - reach) * (k > 0) - base) / step).astype(np.int64)
        counts = np.maximum(np.floor((centre + reach - first) / step).astype(np.int64) + 1, 0)
        if counts.sum() > _MOST:
            return None
        source = np.repeat(np.arange(len(owner)), counts)
        entry = first[source] + step * (
            np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
        )
        moved = (entry - centre[source]) / pivot[source]
        column = np.column_stack([column[source], entry])
        z = np.column_stack([z[source], moved])
        owner = owner[source]
        left = left[source] - moved**2
    larger = np.full((len(owner), size + 1, size + 1), runs)
    larger[:, :size, :size] = grams[owner]
    larger[:, size, :size] = column
    larger[:, :size, size] = column
    return np.asarray(larger[(z**2).sum(axis=1) < runs - 1e-6])


def _distinct(grams: Ints) -> Ints:
    """Drop matrices that repeat others up to the order and signs of their columns.

    Each is put in an order and signs that follow from its entries. That can miss a repeat, which
    only costs time.
    """
    each = np.arange(len(grams))[:, None]
    size = grams.shape[1]
    square = grams @ grams
    keys = (square**2).sum(axis=2) * 1_000_003 + (square * grams).sum(axis=2) * 1009
    keys += (grams**4).sum(axis=2)
    signs = np.zeros_like(keys)
    order = np.zeros_like(keys)
    placed = np.zeros(keys.shape, dtype=bool)
    for place in range(size):
        rank = (keys >> 8 & 2**40 - 1) + (signs == 0) * 2**41 + placed * 2**42
        order[:, [place]] = chosen = rank.argmin(axis=1)[:, None]
        placed[each, chosen] = True
        signs[each, chosen] = signs[each, chosen] + (signs[each, chosen] == 0)
        row = grams[each, chosen][:, 0] * signs[each, chosen]
        signs = np.where(signs == 0, np.sign(row), signs)
        keys = (keys ^ keys >> 29) * 6364136223846793005 + row * signs * 1442695040888963407
    signed = grams * signs[:, :, None] * signs[:, None]
    flat = signed[each[:, :, None], order[:, :, None], order[:, None]].reshape(-1, size**2)
    rows = np.ascontiguousarray(flat, dtype=np.int32).view(f"V{4 * size**2}")
    return np.asarray(flat[np.unique(rows, return_index=True)[1]].reshape(-1, size, size))


def better_grams(
    criterion: str, size: int, runs: int, cutoff: float, monitor: Monitor
) -> Ints | None:
    """List the information matrices whose criterion D, A or G is below the cutoff.

    Returns None if time runs out, or if there are too many to keep or to wait for.
    """
    grams = np.full((1, 1, 1), runs)
    for done in range(1, size + 1):
        spare = cutoff - gram_values(criterion, grams)
        if done == size:
            return np.asarray(grams[spare > 0])
        with np.errstate(divide="ignore"):
            least = (
                np.exp(-spare / (size - done))
                if criterion == "D"
                else (size - done) / np.maximum(spare, 0)
            )
        grams = grams[least <= runs]
        least = least[least <= runs]
        found: list[Ints] = [np.zeros((0, done + 1, done + 1), dtype=np.int64)]
        first = 0
        level_seconds = 0.0
        step = _AT_ONCE
        while first < len(grams):
            larger = _extended(grams[first : first + step], least[first : first + step], runs)
            if monitor.expired or (larger is None and step == 1):
                return None
            if larger is None:
                step = max(step // 4, 1)
                continue
            found = [*found, _distinct(larger)]
            first = first + step
            seconds = _MATRIX_SECONDS * done * len(larger)
            level_seconds += seconds
            left = level_seconds * max(len(grams) / first - 1, 0)
            if monitor.outlook.is_due_after(seconds) and monitor.outlook.gives_up(left):
                return None
            if sum(map(len, found)) > _MOST:
                found = [_distinct(np.concatenate(found))]
                if len(found[0]) > _MOST / 2:
                    return None
        grams = _distinct(np.concatenate(found))
    raise AssertionError("the last turn returns")
