"""From an assignment and its outcomes to an estimate, a variance estimate and an interval."""

from dataclasses import dataclass

import numpy as np

from optrial.errors import InputError
from optrial.numerics.linalg import Arms, Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.interval.comparison import Comparison, Trial
from optrial.variance.core.interval.plan import Method, Plan
from optrial.variance.core.interval.quadratic import UNKNOWN, Spread
from optrial.variance.core.interval.student import RARE, Interval, rare_allowance


@dataclass(frozen=True)
class Estimate:
    interval: Interval
    variance: float
    std_errors: dict[str, float]
    """Under each bound that applies."""
    equivalent_units: float
    method: str
    lone: bool
    """Whether an arm has a single unit or cluster with an outcome."""


def require_possible(experiment: Experiment, treated: Arms) -> None:
    if reason := experiment.randomization.obstacle(treated, experiment.ids):
        raise InputError(
            f"The declared randomization cannot have produced the observed treatment: {reason}. "
            "Check `treatment`, and declare the design that was really used."
        )


def spreads(
    methods: dict[str, Method],
    comparison: Comparison,
    trial: Trial,
    outcomes: Floats,
    assisted: bool,
    monitor: Monitor,
) -> dict[str, Spread]:
    """Only the first method may warn."""
    found = {
        name: method(trial, outcomes, (Monitor() if place else monitor).warn)
        for place, (name, method) in enumerate(methods.items())
    }
    clusters = comparison.experiment.clusters
    chosen = next(iter(found.values())).variance
    if not (extra := assisted and rare_allowance(trial, outcomes, clusters, chosen)):
        return found
    monitor.warn(
        f"The interval was widened, because the outcome has two values and fewer than {RARE} units"
        " show how it varies in an arm or within blocks. The variance is computed as if two more"
        " units had each value."
    )
    return {name: Spread(variance + extra, df) for name, (variance, df) in found.items()}


def estimate(
    plan: Plan,
    comparison: Comparison,
    arms: Arms,
    outcomes: Floats,
    assisted: bool,
    level: float,
    monitor: Monitor,
) -> Estimate | None:
    """None if the estimate is undefined. Outcomes that do not count must be 0, not NaN."""
    if (trial := comparison.trial(arms)) is None:
        return None
    route = plan.route_for(comparison)
    by_blocks = comparison.conditional or comparison.scored_whole is not None
    linear = comparison.fits == "nothing" and not by_blocks
    if not assisted and comparison is not plan.everyone and not linear:
        assisted = True
        monitor.warn(
            "The default (`assisted`) variance estimate was used for effects with missing"
            " outcomes, `by` or `effect_model`. With this estimator and design,"
            " `variance_estimator: horvitz_thompson` cannot handle them."
        )
    found = spreads(
        plan.methods(comparison, assisted), comparison, trial, outcomes, assisted, monitor
    )
    seen = outcomes[trial.labels >= 0]
    clusters = comparison.experiment.clusters
    lone = any(
        len(own := clusters[trial.labels == e]) and not np.ptp(own)
        for e in range(len(comparison.chances))
    )
    if lone and comparison.special:
        found = dict.fromkeys(found, UNKNOWN)
    flat = bool(trial.fits) and not np.ptp(seen)
    point = 0.0 if flat else float(trial.weights @ outcomes)
    chosen = next(iter(found.values()))
    _explain(chosen.variance, np.abs(seen).max(initial=0), monitor)
    return Estimate(
        Interval.around(point, chosen, level),
        chosen.variance,
        {name: Interval.around(point, spread, level).std_error for name, spread in found.items()},
        _plain_variance(comparison, trial, outcomes) / (chosen.variance or np.nan),
        route if assisted else "unbiased",
        lone,
    )


def _explain(variance: float, size: float, monitor: Monitor) -> None:
    if variance < 0:
        monitor.warn(
            f"There is no interval, because the variance estimate is negative ({variance:.3g})."
            " Use `variance_estimator: assisted`, which never is."
        )
    elif np.isnan(variance):
        monitor.warn(
            "There is no interval, because too few units are left to estimate the variance."
        )
    elif variance <= (1e-13 * size) ** 2:
        monitor.warn(
            "The interval has no width, because the outcomes show no residual variation. Do not"
            " rely on it."
        )


def _plain_variance(comparison: Comparison, trial: Trial, outcomes: Floats) -> float:
    """n times the variance of a difference in means, under complete randomization."""
    arms = [np.flatnonzero(trial.labels == exposure) for exposure in (0, 1)]
    if comparison.experiment.interference or min(map(len, arms)) < 2:
        return np.nan
    total = sum(
        np.cov(outcomes[arm], aweights=1 / chances[arm]) / len(arm)
        for arm, chances in zip(arms, comparison.chances, strict=True)
    )
    return float(total * len(comparison.units))
