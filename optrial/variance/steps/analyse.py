"""The steps that use a plan: on real outcomes, on guessed ones, and on none."""

from typing import Any

import numpy as np
import pandas as pd

from optrial.numerics.forecast import Prospect, cautions
from optrial.numerics.linalg import Bools, Floats, one_blas_thread
from optrial.runtime.monitor import Monitor, stream
from optrial.tables.table import Table
from optrial.variance.check.recheck import recheck_estimate
from optrial.variance.core.interval.estimate import estimate
from optrial.variance.core.interval.plan import Plan
from optrial.variance.core.interval.rehearsal import rehearse
from optrial.variance.core.randomization import Complete
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.describe import estimate_result, rehearsal_table
from optrial.variance.steps.objective import outcome_pair

_SMALL = 2000
"""Up to this many units, more threads only slow the products down."""


def analyse(
    monitor: Monitor,
    plan: Plan,
    treated: Bools,
    outcomes: Floats,
    variance_estimator: str,
    missing_outcomes: str,
    level: float,
) -> dict[str, Any]:
    assisted, drop = variance_estimator == "assisted", missing_outcomes == "drop"
    with one_blas_thread(len(treated) <= _SMALL):
        found = estimate(
            plan,
            treated,
            outcomes,
            assisted=assisted,
            drop_missing=drop,
            level=level,
            monitor=monitor,
        )
    point = found.interval.estimate
    recheck_estimate(plan.experiment, plan.chances, treated, outcomes, point, found.present)
    return estimate_result(found, level) | {"variance_estimator": variance_estimator}


def simulate(
    monitor: Monitor, spec: VarianceSpec, plan: Plan, units: Table, seed: int
) -> pd.DataFrame:
    """`units` are the analysed ones."""
    assert spec.simulate is not None
    with one_blas_thread(len(units) <= _SMALL):
        rows = rehearse(
            plan,
            outcome_pair(spec.simulate.outcomes, units, "simulate", monitor.warn),
            draws=spec.simulate.draws,
            assisted=spec.variance_estimator == "assisted",
            level=spec.level,
            rng=stream(seed, "simulate"),
            monitor=monitor,
        )
    return rehearsal_table(rows)


def appraise(monitor: Monitor, spec: VarianceSpec, plan: Plan, ahead: bool) -> dict[str, Any]:
    """Whether the design supports an interval and, `ahead` of the outcomes, what it can detect."""
    experiment, kept = plan.experiment, plan.kept
    design, chances = experiment.randomization, plan.chances[:, kept]
    clusters = experiment.clusters[kept]
    doubts = cautions(design.assignments, chances, clusters, spec.level)
    result: dict[str, Any] = {"level": spec.level, "cautions": doubts}
    if ahead and len(chances) == 2:
        blocks = design.block[design.cluster[kept]] if isinstance(design, Complete) else None
        share = float(chances[0].sum() / chances.sum())
        prospect = Prospect(
            plan.variance_at, experiment.assisting[kept], clusters, blocks, share, _usual_df(plan)
        )
        guesses = spec.planning
        result["forecast"] = prospect.rows(
            guesses.explained, guesses.intraclass, spec.level, guesses.power
        )
    return result


def _usual_df(plan: Plan) -> float:
    """The degrees of freedom depend on the assignment, but not on the outcomes."""
    comparison, units = plan.everyone, len(plan.experiment.ids)
    method = next(iter(plan.methods(comparison, True).values()))
    drawn = plan.experiment.randomization.sample(np.random.default_rng(0), 9 if units < 1000 else 1)
    trials = filter(None, map(comparison.trial, drawn))
    return float(np.median([method(t, np.zeros(units), Monitor().warn).df for t in trials] or [1]))
