"""The steps that use a bound: on real outcomes, and on guessed ones."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from optrial.numerics.linalg import Bools, Floats
from optrial.runtime.monitor import Monitor, stream
from optrial.tables.table import Table
from optrial.variance.check.recheck import recheck_estimate
from optrial.variance.core.bound.classical import applicable_bounds
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.interval.estimate import estimate
from optrial.variance.core.interval.rehearsal import rehearse
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.describe import estimate_result, rehearsal_table
from optrial.variance.steps.objective import outcome_pair


@dataclass(frozen=True)
class Plan:
    """Everything that is fixed before the outcomes are seen."""

    experiment: Experiment
    moments: Moments
    kind: str
    bound: Floats

    @property
    def bounds(self) -> dict[str, Floats]:
        return applicable_bounds(self.moments, self.kind, self.bound)


def analyse(
    monitor: Monitor,
    plan: Plan,
    treated: Bools,
    outcomes: Floats,
    variance_estimator: str,
    missing_outcomes: str,
    level: float,
) -> dict[str, Any]:
    found = estimate(
        plan.experiment,
        plan.moments,
        plan.bounds,
        treated,
        outcomes,
        assisted=variance_estimator == "assisted",
        drop_missing=missing_outcomes == "drop",
        level=level,
        monitor=monitor,
    )
    recheck_estimate(
        plan.experiment, plan.moments, treated, outcomes, found.estimate, found.present
    )
    return estimate_result(found) | {"variance_estimator": variance_estimator}


def simulate(
    monitor: Monitor, spec: VarianceSpec, plan: Plan, units: Table, seed: int
) -> pd.DataFrame:
    """`units` are the analysed ones."""
    assert spec.simulate is not None
    rows = rehearse(
        plan.experiment,
        plan.moments,
        plan.bounds,
        outcome_pair(spec.simulate.outcomes, units, "simulate", monitor.warn),
        draws=spec.simulate.draws,
        assisted=spec.variance_estimator == "assisted",
        level=spec.level,
        rng=stream(seed, "simulate"),
        monitor=monitor,
    )
    return rehearsal_table(rows)
