"""The steps that need no real outcomes: the simulation and the power analysis."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optrial.errors import quiet
from optrial.numerics.forecast import PowerForecast, cautions, has_extreme_weights
from optrial.numerics.linalg import one_blas_thread
from optrial.runtime.monitor import Monitor, stream
from optrial.tables.table import Table
from optrial.variance.core.inference.simulation import simulate_trials
from optrial.variance.core.randomization import Complete
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.effects import SINGLE_THREAD_UNITS
from optrial.variance.steps.objective import outcome_pair


def simulate(
    monitor: Monitor, spec: VarianceSpec, plans: Sequence[Plan], units: Table, seed: int
) -> pd.DataFrame:
    """The coverage, width and power of each bound's interval, on the guessed outcomes.

    `units` are the analysed ones. With several arms, each in turn has the first outcome.
    """
    assert spec.simulate is not None
    potential = outcome_pair(spec.simulate.outcomes, units, "simulate", monitor.warn)
    tables = []
    for number, plan in enumerate(plans, 1):
        with one_blas_thread(len(units) <= SINGLE_THREAD_UNITS):
            rows = simulate_trials(
                plan,
                potential,
                draws=spec.simulate.draws,
                assisted=spec.variance_estimator == "assisted",
                level=spec.level,
                rng=stream(seed, "simulate"),
                monitor=monitor,
            )
        arm = (
            {"arm": plan.experiment.arms[number]} if plan.experiment.arms and len(plans) > 1 else {}
        )
        tables.append(pd.DataFrame(rows).assign(**arm))
    return pd.concat(tables, ignore_index=True)


def power_analysis(monitor: Monitor, spec: VarianceSpec, plans: Sequence[Plan]) -> dict[str, Any]:
    """Whether the design supports an interval, and what it can detect in its weakest comparison."""
    experiment = plans[0].experiment
    reasons = []
    design = experiment.randomization
    assignments = design.assignments
    for plan in plans:
        reasons += cautions(
            assignments,
            plan.bound.kept_probabilities,
            experiment.clusters[plan.bound.kept],
            spec.level,
        )
    result: dict[str, Any] = {"level": spec.level, "cautions": list(dict.fromkeys(reasons))}
    plan = max(plans, key=lambda plan: np.mean(1 / plan.bound.kept_probabilities))
    kept = plan.bound.kept
    probabilities = plan.bound.kept_probabilities
    if len(probabilities) == 2 and not has_extreme_weights(probabilities):
        blocks = design.block[design.cluster[kept]] if isinstance(design, Complete) else None
        shares = probabilities.mean(axis=1)
        shares /= shares.sum() if experiment.interference else 1
        clusters = experiment.clusters[kept]
        df = _usual_df(plan)
        prospect = PowerForecast(
            partial(plan.bound.null_variance, plan.everyone),
            experiment.variance_covariates[kept],
            clusters,
            blocks,
            shares,
            df,
        )
        guesses = spec.planning
        result["forecast"] = prospect.rows(
            guesses.explained, guesses.intraclass, spec.level, guesses.power
        )
    return result


def _usual_df(plan: Plan) -> float:
    """The median degrees of freedom over a few assignments. They do not depend on the outcomes."""
    estimator = plan.everyone
    units = len(plan.experiment.ids)
    if (
        fewest := plan.bound.probabilities.sum(axis=1).min()
        / np.bincount(plan.experiment.clusters).max()
    ) > 1000:
        return float(fewest)  # at least, and t is then as good as normal
    method = plan.default_method
    drawn = plan.experiment.randomization.sample(np.random.default_rng(0), 9 if units < 1000 else 1)
    trials = filter(None, map(estimator.weighting, drawn))
    return float(np.median([method(t, np.zeros(units), quiet).df for t in trials] or [1]))
