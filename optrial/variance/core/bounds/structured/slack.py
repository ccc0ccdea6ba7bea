"""A local slack of small trace for a network: a column for each unit, on the units near it.

The least trace of all belongs to a slack of rank one, but its estimate has a single degree of
freedom. Keeping each column local is what keeps the estimate precise.
"""

from typing import Any

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.structured.structure import SparseBound

_PENALTIES = np.geomspace(0.1, 3, 50)
"""One for each sweep. Three times as many gain under 1% of the trace."""
_WORK = 2e7
_MOST_WORK = 3e8
"""Products in a sweep: what a small network may always take, and what none may."""


def young_bound(covariance: Any, hidden: Ints) -> SparseBound:
    """Aronow–Samii's."""
    nothing = scipy.sparse.csr_array((covariance.shape[0], 1))
    return SparseBound(covariance, hidden, nothing, _entries(covariance, hidden))


def _entries(matrix: Any, pairs: Ints) -> Floats:
    return np.asarray(matrix[pairs[0], pairs[1]], dtype=float).ravel()


def inner_products(factor: Any, pairs: Ints) -> Floats:
    """Of these pairs of rows."""
    sizes = np.cumsum(np.diff(factor.indptr)[pairs].sum(axis=0))
    cuts = np.searchsorted(sizes, np.arange(1e7, sizes[-1], 1e7))
    parts = [(factor[k] * factor[m]).sum(axis=1) for k, m in np.split(pairs, cuts, axis=1)]
    return np.concatenate(parts)


def _supports(hidden: Ints, units: int) -> Any:
    """units × columns: two steps along hidden pairs, but not through hubs if that is too many."""
    links = scipy.sparse.csr_array((np.ones(hidden.shape[1]), tuple(hidden % units)), (units,) * 2)
    links = ((links + links.T) > 0).astype(np.float32)
    degrees = np.diff(links.indptr)
    budget = np.clip(1500 * units, _WORK, _MOST_WORK)
    cap = degrees.max()
    while cap > 1:
        through = degrees * (degrees <= cap)
        reach = np.minimum(degrees + links @ through, units)  # at most
        if reach @ (reach + 4.0 * degrees) <= budget or units <= 200:
            return links + links @ scipy.sparse.diags_array(1.0 * (degrees <= cap)) @ links
        cap = cap * 2 // 3
    return links


def local_bound(covariance: Any, hidden: Ints, monitor: Monitor) -> SparseBound:
    """The work is fixed, unless time runs out. The bound is valid after every sweep."""
    with monitor.paused():
        from optrial.numerics.jit import compiling
        from optrial.variance.core.bounds.structured.kernel_slack import sweep

    size = covariance.shape[0]
    count = hidden.shape[1]
    near = _supports(hidden, size // 2)
    factor = scipy.sparse.vstack([near, near], format="csr").astype(float)
    lengths = np.diff(factor.indptr)
    factor.data = np.repeat(
        np.where(np.arange(size) < size // 2, 1, -1) / np.sqrt(lengths), lengths
    )
    errors = (wanted := _entries(covariance, hidden)) + inner_products(factor, hidden)
    order = np.argsort(hidden.ravel(), kind="stable")
    pair_ends = np.searchsorted(hidden.ravel()[order], np.arange(size + 1))
    rows, columns, *partners = (
        np.array(array, dtype=np.int64)
        for array in (
            factor.indptr,
            factor.indices,
            pair_ends,
            hidden[::-1].ravel()[order],
            order % count,
        )
    )
    most = np.diff(pair_ends)
    scratch = np.full(size // 2, -1), np.empty((most * lengths).max()), np.empty(most.max())
    multipliers = np.zeros(count)

    def run(ends: Ints, pulls: Floats, penalty: float) -> None:
        sweep(
            ends,
            columns,
            factor.data,
            partners[0],
            partners[1],
            partners[2],
            pulls,
            penalty,
            *scratch,
        )

    with compiling(monitor):
        run(rows[:1], multipliers, 1.0)
    for penalty in _PENALTIES:
        if monitor.expired:
            monitor.warn(
                "Time ran out before the bound was fully optimized. It is valid, but looser than"
                " it could be. Raise `time_limit`."
            )
            break
        run(rows, pulls := multipliers + penalty * errors, penalty)
        errors = (pulls - multipliers) / penalty
        multipliers = pulls.clip(-1, 1)
    found = SparseBound(covariance, hidden, factor, wanted + inner_products(factor, hidden))
    return min(found, young_bound(covariance, hidden), key=lambda bound: bound.slack_trace)
