"""Valid bounds: B − A is positive semidefinite, and B is zero on the unobservable pairs."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.variance.core.experiment import upper_pairs

ROUNDING = 1e-12
"""How far below zero a slack's eigenvalue may be, relative to A's largest absolute row sum."""


def components(linked: Bools) -> list[Ints]:
    """The connected sets of indices."""
    if linked.mean() > 0.2 and linked.all(axis=1).any():
        return [np.arange(len(linked))]
    _, labels = connected_components(scipy.sparse.csr_array(linked), directed=False)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def clear_pairs(bound: Floats, pairs: Ints, weights: Floats | None = None) -> Floats:
    """Zero these entries in place by Young's inequality, which only adds a PSD matrix.

    Applied to A this is the Aronow–Samii bound, and with `weights` its weighted form.
    Applied to a solver's answer it is the repair to exact validity.
    """
    i, j = pairs
    sizes = np.abs(bound[i, j])
    tilt = 1.0 if weights is None else np.sqrt(weights[j] / weights[i])
    added = np.bincount(i, sizes * tilt, len(bound)) + np.bincount(j, sizes / tilt, len(bound))
    bound[i, j] = bound[j, i] = 0.0
    bound[np.diag_indices_from(bound)] += added
    return bound


def scale_of(covariance: Floats) -> float:
    """The largest absolute row sum of A, against which rounding errors are measured."""
    return float(scipy.linalg.norm(covariance, np.inf, check_finite=False))


def why_invalid(
    covariance: Floats,
    bound: Floats,
    unobservable: Bools,
    name: Callable[[int], str],
    rounding: float = ROUNDING,
) -> str | None:
    """Names the offending pair or direction of an invalid bound. `name` words an index."""
    used = upper_pairs(unobservable & (bound != 0))
    if used.size:
        i, j = used[:, np.abs(bound[*used]).argmax()]
        return (
            f"it gives weight {bound[i, j]:.3g} to the product of {name(i)} and {name(j)}, "
            "which are never observed together"
        )
    allowance = rounding * scale_of(covariance) + 1e-300
    for part in components(bound != covariance):
        slack = bound[np.ix_(part, part)] - covariance[np.ix_(part, part)]
        try:
            scipy.linalg.cholesky(slack + allowance * np.eye(len(part)), overwrite_a=True)
        except np.linalg.LinAlgError:
            if len(part) > 2000:
                value, vector = scipy.sparse.linalg.eigsh(
                    slack, 1, which="SA", tol=0.1, v0=slack[0] + 1
                )
            else:
                value, vector = scipy.linalg.eigh(slack, subset_by_index=(0, 0))
            main = np.argsort(-np.abs(vector[:, 0]))[:4]
            terms = ", ".join(f"{vector[k, 0]:+.2f} for {name(part[k])}" for k in main)
            return (
                f"it is below the true variance (B − A has the eigenvalue {value[0]:.3g}) when "
                f"the outcomes lie along the direction whose largest entries are {terms}"
            )
    return None


def outcome_names(ids: Sequence[str]) -> Callable[[int], str]:
    """A function that words an index of the matrices as a unit and an exposure."""
    return lambda k: f"unit {ids[k % len(ids)]} under exposure {k // len(ids) + 1} (index {k})"
