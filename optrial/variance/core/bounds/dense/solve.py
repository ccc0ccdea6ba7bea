"""Choosing a variance bound: optimized, classical, or given."""

from collections.abc import Sequence

import numpy as np

from optrial.numerics.linalg import Floats, eigen_seconds
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.certificates import certify
from optrial.variance.core.bounds.dense.classical import accept_bound, aronow_samii, neyman
from optrial.variance.core.bounds.dense.optimize import optimise_bound, regularised
from optrial.variance.core.bounds.objective import Objective
from optrial.variance.core.bounds.results import Claim
from optrial.variance.core.bounds.validity import outcome_names
from optrial.variance.core.experiment import Moments


def find_bound(
    moments: Moments,
    ids: Sequence[str],
    kind: str,
    objective: Objective,
    solver: str,
    monitor: Monitor,
    weights: Floats | None = None,
    given: Floats | None = None,
) -> tuple[Floats, Claim]:
    """The bound of this `kind`, and what is claimed of it.

    `ids` name the kept units. `weights` (exposures × all units) go with `aronow_samii`, and `given`
    with `file`.
    """
    covariance = moments.covariance
    unobservable = moments.unobservable
    name = outcome_names(ids)
    if kind == "optimized":
        objective = regularised(objective, covariance, monitor)
        bound, evidence = optimise_bound(objective, covariance, unobservable, solver, monitor)
        value = max(objective.value(covariance, bound), 0.0)
        largest = int(np.bincount(evidence.group).max())
        floor = 0.0
        if evidence.floor_multipliers.any() or monitor.affords(eigen_seconds(largest)):
            floor = certify(objective, covariance, unobservable, evidence, value)
        monitor.report(value, floor)
        return bound, Claim(
            kind=kind, objective=objective, value=value, lower_limit=floor, evidence=evidence
        )
    if given is not None:
        bound = accept_bound(covariance, given, unobservable, name, monitor.warn)
    elif kind == "neyman":
        bound = neyman(covariance, unobservable, name)
    else:
        bound = aronow_samii(
            covariance, unobservable, None if weights is None else weights[:, moments.kept].ravel()
        )
        kind = kind if weights is None else "weighted_aronow_samii"
    return bound, Claim(kind, objective, objective.value(covariance, bound))
