"""Choosing a variance bound: optimized, classical, or given."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from optrial import limits
from optrial.errors import InputError, listing
from optrial.linalg import Floats, eigen_seconds
from optrial.monitor import Monitor
from optrial.variance.classical import accept_bound, aronow_samii, neyman
from optrial.variance.experiment import Moments
from optrial.variance.objective import Objective
from optrial.variance.optimize import Evidence, certify, optimise_bound, regularised
from optrial.variance.validity import outcome_names


@dataclass(frozen=True)
class Claim:
    """What is claimed of a bound. Only an optimized one has a `floor` and evidence for it."""

    kind: str
    objective: Objective
    value: float
    floor: float | None = None
    evidence: Evidence | None = None

    @property
    def hint(self) -> Floats | None:
        return None if self.evidence is None else self.evidence.multipliers

    @property
    def gap(self) -> float | None:
        return None if self.floor is None else (self.value - self.floor) / (self.value or 1.0)

    @property
    def status(self) -> str:
        return "optimal" if self.gap is not None and self.gap <= limits.VARIANCE_GAP else "feasible"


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
