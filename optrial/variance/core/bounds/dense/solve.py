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
    """`ids` name the kept units. `weights` (exposures × all units) go with `aronow_samii`, and
    `given` with `file`."""
    covariance = moments.covariance
    hidden = moments.unobservable
    name = outcome_names(ids)
    if kind == "optimized":
        objective = regularised(objective, covariance, monitor)
        bound, evidence = optimise_bound(objective, covariance, hidden, solver, monitor)
        value = max(objective.value(covariance, bound), 0.0)
        largest = int(np.bincount(evidence.group).max())
        floor = 0.0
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
