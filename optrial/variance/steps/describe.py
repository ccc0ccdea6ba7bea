"""A variance bound and an estimate in the user's terms."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.results import AdmissibilityTest, Claim
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.inference.estimate import Estimate
from optrial.variance.core.inference.simulation import SimulationResult


def bound_result(
    experiment: Experiment,
    moments: Moments,
    bound: Floats,
    claim: Claim,
    verdict: AdmissibilityTest,
    monitor: Monitor,
) -> dict[str, Any]:
    """The fields of result.json that describe a dense bound."""
    if verdict.admissible is None:
        monitor.warn(
            "The bound is valid, but the search for a tighter one (the admissibility test) ended"
            " undecided."
        )
    norm = float(np.vdot(bound, bound))
    return {
        "status": claim.status,
        "units": moments.units,
        "estimator": experiment.estimator if isinstance(experiment.estimator, str) else "custom",
        "bound": claim.kind,
        "form": "dense",
        "scope": None,
        "objective": claim.value,
        "lower_bound": claim.lower_limit,
        "gap": claim.gap,
        "groups": 1 if claim.evidence is None else int(claim.evidence.group.max()) + 1,
        "admissible": verdict.admissible,
        "removable_slack": verdict.removable_slack,
        "removable_at_most": verdict.removable_at_most,
        "covariance_method": moments.method,
        "simulation_error": moments.simulation_error,
        "unobservable_pairs": int(moments.unobservable.sum()) // 2,
        "precision": {
            "bound_norm2": norm,
            "covariance_norm2": float(np.vdot(moments.covariance, moments.covariance)),
            "bound_norm2_over_n2": norm / moments.units**2,
            "rarest_pair_used": float(moments.joint.min(where=bound != 0, initial=1.0)),
        },
    }


def exposure_table(ids: Sequence[str], kept: Ints, probabilities: Floats) -> pd.DataFrame:
    """Each unit's index in the matrices, and its probability of each exposure."""
    columns = {f"exposure_{k + 1}": row for k, row in enumerate(probabilities)}
    return pd.DataFrame(
        {"index": np.arange(len(kept)), "id": [ids[u] for u in kept.tolist()], **columns}
    )


def exposures_by_arm(experiment: Experiment, known: Sequence[tuple[Ints, Floats]]) -> pd.DataFrame:
    """The exposure tables of all arms as one. `known` has each arm's kept units and
    probabilities."""
    tables = [exposure_table(experiment.ids, *pair) for pair in known]
    if len(tables) == 1:
        return tables[0]
    named = zip(tables, (experiment.arms or [])[1:], strict=True)
    return pd.concat([table.assign(arm=arm) for table, arm in named], ignore_index=True)


def finite_or_none(figure: float) -> float | None:
    """The figure, or None where JSON could not hold it."""
    return figure if np.isfinite(figure) else None


def estimate_result(found: Estimate, level: float) -> dict[str, Any]:
    """The fields of result.json that describe an estimate."""
    interval = found.interval
    return {
        "estimate": interval.estimate,
        "std_error": finite_or_none(interval.std_error),
        "df": finite_or_none(interval.df),
        "interval": [interval.low, interval.high] if np.isfinite(interval.low) else None,
        "level": level,
        "interval_method": found.method,
        "p_value": finite_or_none(interval.p_value),
        "variance": finite_or_none(found.variance),
        "equivalent_units": finite_or_none(found.equivalent_units) if found.variance > 0 else None,
        "std_errors": {name: finite_or_none(error) for name, error in found.std_errors.items()},
    }


def simulation_table(rows: list[SimulationResult]) -> pd.DataFrame:
    """The simulation's results, with one row for each bound."""
    return pd.DataFrame([asdict(row) for row in rows])
