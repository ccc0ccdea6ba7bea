"""A sparse slack VV' of small trace for a network: a column of V for each unit, on those near it.

The least trace of all belongs to a slack of rank one, but its estimate has a single degree of
freedom. Keeping each column local is what keeps the estimate precise. V is found by an augmented
Lagrangian on the factor, in the manner of Burer and Monteiro (2003), Mathematical Programming 95,
329–357.
"""

from typing import Any

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.structured.structure import SparseBound

_PENALTIES = np.geomspace(0.1, 3, 50)
"""The augmented Lagrangian's penalty in each sweep. Three times as many gain under 1% of the
trace."""
_WORK = 2e7
_MOST_WORK = 3e8
"""Products in a sweep: what a small network may always take, and what none may."""


def young_bound(covariance: Any, unobservable: Ints) -> SparseBound:
    """Aronow and Samii's bound, which has no factor V and only Young's inequality."""
    nothing = scipy.sparse.csr_array((covariance.shape[0], 1))
    return SparseBound(
        covariance=covariance,
        unobservable=unobservable,
        factor=nothing,
        residuals=_entries(covariance, unobservable),
    )


def _entries(matrix: Any, pairs: Ints) -> Floats:
    return np.asarray(matrix[pairs[0], pairs[1]], dtype=float).ravel()


def inner_products(factor: Any, pairs: Ints) -> Floats:
    """The inner product of each of these pairs of the factor's rows."""
    sizes = np.cumsum(np.diff(factor.indptr)[pairs].sum(axis=0))
    cuts = np.searchsorted(sizes, np.arange(1e7, sizes[-1], 1e7))
    parts = [(factor[k] * factor[m]).sum(axis=1) for k, m in np.split(pairs, cuts, axis=1)]
    return np.concatenate(parts)


def _supports(unobservable: Ints, units: int) -> Any:
    """Where V may be nonzero: within two steps along unobservable pairs, as units × columns.

    Paths through hubs are left out if there would be too many.
    """
    links = scipy.sparse.csr_array(
        (np.ones(unobservable.shape[1]), tuple(unobservable % units)), (units,) * 2
    )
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


def local_bound(covariance: Any, unobservable: Ints, monitor: Monitor) -> SparseBound:
    """The bound with a local factor V, or Aronow and Samii's if that has less slack.

    The number of sweeps is fixed, unless time runs out. The bound is valid after every sweep.
    """
    with monitor.paused():
        from optrial.numerics.jit import compiling
        from optrial.variance.core.bounds.structured.kernel_slack import sweep

    size = covariance.shape[0]
    count = unobservable.shape[1]
    near = _supports(unobservable, size // 2)
    factor = scipy.sparse.vstack([near, near], format="csr").astype(float)
    lengths = np.diff(factor.indptr)
    factor.data = np.repeat(
        np.where(np.arange(size) < size // 2, 1, -1) / np.sqrt(lengths), lengths
    )
    errors = (wanted := _entries(covariance, unobservable)) + inner_products(factor, unobservable)
    order = np.argsort(unobservable.ravel(), kind="stable")
    pair_ends = np.searchsorted(unobservable.ravel()[order], np.arange(size + 1))
    rows, columns, *partners = (
        np.array(array, dtype=np.int64)
        for array in (
            factor.indptr,
            factor.indices,
            pair_ends,
            unobservable[::-1].ravel()[order],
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
    found = SparseBound(
        covariance=covariance,
        unobservable=unobservable,
        factor=factor,
        residuals=wanted + inner_products(factor, unobservable),
    )
    return min(found, young_bound(covariance, unobservable), key=lambda bound: bound.slack_trace)
