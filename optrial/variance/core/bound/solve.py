"""Choosing a variance bound: optimized, classical, or given."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from optrial.errors import InputError, listing
from optrial.numerics.linalg import Floats, eigen_seconds
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bound.classical import accept_bound, aronow_samii, neyman
from optrial.variance.core.bound.optimize import optimise_bound, regularised
from optrial.variance.core.certificates import certify
from optrial.variance.core.experiment import Moments
from optrial.variance.core.objective import Objective
from optrial.variance.core.results import Claim
from optrial.variance.core.validity import outcome_names


def with_threshold(moments: Moments, min_probability: float, ids: list[str]) -> Moments:
    """Count pairs below `min_probability` as unobservable."""
    widened = replace(moments, min_probability=min_probability)
    if len(hidden := np.flatnonzero(np.diag(widened.unobservable))):
        names = listing(dict.fromkeys(ids[unit] for unit in moments.kept[hidden % moments.units]))
        raise InputError(
            f"`min_probability: {min_probability:g}` hides whole outcomes (units {names}), so no "
            f"valid bound exists. Lower it below {np.diag(moments.joint).min():.3g}."
        )
    return widened


def find_bound(
    moments: Moments,
    ids: list[str],
    kind: str,
    objective: Objective,
    solver: str,
    monitor: Monitor,
    weights: Floats | None = None,
    given: Floats | None = None,
) -> tuple[Floats, Claim]:
    """`ids` name the kept units. `weights` (exposures × all units) go with `aronow_samii`, and
    `given` with `file`."""
    covariance, hidden = moments.covariance, moments.unobservable
    name = outcome_names(ids)
    if kind == "optimized":
        objective = regularised(objective, covariance, monitor)
        bound, evidence = optimise_bound(objective, covariance, hidden, solver, monitor)
        value = max(objective.value(covariance, bound), 0.0)
        largest, floor = int(np.bincount(evidence.group).max()), 0.0
        if evidence.floor_multipliers.any() or monitor.affords(eigen_seconds(largest)):
            floor = certify(objective, covariance, hidden, evidence, value)
        monitor.report(value, floor)
        return bound, Claim(kind, objective, value, floor, evidence)
    if given is not None:
        bound = accept_bound(covariance, given, hidden, name, monitor.warn)
    elif kind == "neyman":
        bound = neyman(covariance, hidden, name)
    else:
        bound = aronow_samii(
            covariance, hidden, None if weights is None else weights[:, moments.kept].ravel()
        )
        kind = kind if weights is None else "weighted_aronow_samii"
    return bound, Claim(kind, objective, objective.value(covariance, bound))


def applicable_bounds(moments: Moments, kind: str, chosen: Floats) -> dict[str, Floats]:
    """The chosen bound first, then the classical ones that are valid here."""
    bounds = {kind: chosen}
    if kind != "aronow_samii":
        bounds["aronow_samii"] = aronow_samii(moments.covariance, moments.unobservable)
    if kind != "neyman" and len(moments.chances) == 2:
        with suppress(InputError):
            bounds["neyman"] = neyman(moments.covariance, moments.unobservable, str)
    return bounds
