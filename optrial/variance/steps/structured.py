"""The steps for a bound that is known by its structure."""

from typing import Any

import numpy as np

from optrial import limits
from optrial.runtime.monitor import Monitor
from optrial.variance.check.structure import recheck_structure
from optrial.variance.core.bounds.structured.solve import find_structures
from optrial.variance.core.bounds.structured.structure import Structure
from optrial.variance.core.covariance.positivity import MomentSettings
from optrial.variance.core.experiment import Experiment
from optrial.variance.spec import VarianceSpec


def structure(monitor: Monitor, spec: VarianceSpec, experiment: Experiment) -> list[Structure]:
    """Finds the structured bound for each arm, under the spec's time limit."""
    monitor.restart(spec.time_limit)
    settings = MomentSettings(0, spec.unreachable == "drop", spec.allow_bias)
    return find_structures(experiment, spec.bound, settings, monitor)


def verify_structures(
    monitor: Monitor, experiment: Experiment, structures: list[Structure], kind: str
) -> dict[str, Any]:
    """Rechecks the structured bounds, and returns their fields of result.json.

    With several arms, the figures add up over the comparisons.
    """
    for contrast, found in zip(experiment.contrasts, structures, strict=True):
        checks = recheck_structure(contrast, found)
    first = structures[0]
    traces = [found.slack_trace for found in structures]
    least = 2.0 * sum(len(found.kept) for found in structures)
    trace = None if None in traces else max(float(np.sum(np.array(traces))), least)
    gap = None if trace is None else 1 - least / trace
    proven = gap is not None and gap <= limits.ADMISSIBLE_SHARE
    optimized = kind == "optimized"
    return {
        "status": "optimal" if proven and optimized else "feasible",
        "units": len(first.kept),
        "estimator": experiment.estimator,
        "bound": kind,
        "form": first.form,
        "objective": trace,
        "lower_bound": least if optimized else None,
        "gap": gap if optimized else None,
        "groups": 1,
        "admissible": proven or None,
        "removable_slack": 1.0 if gap is None else gap,
        "removable_at_most": 1.0 if gap is None else gap,
        "covariance_method": "closed form"
        if experiment.estimator == "horvitz_thompson"
        else "linearisation",
        "scope": first.scope,
        "simulation_error": 0.0,
        "checks": checks,
    }
