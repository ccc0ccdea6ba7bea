"""From an assignment and its outcomes to an estimate, a variance estimate and an interval."""

from dataclasses import dataclass, replace

import numpy as np

from optrial.errors import InputError, listing
from optrial.numerics.linalg import Bools, Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.interval.attrition import UNEVEN, attrition_p_value, missing_by_arm
from optrial.variance.core.interval.comparison import Comparison, Trial
from optrial.variance.core.interval.plan import Method, Plan
from optrial.variance.core.interval.quadratic import Spread
from optrial.variance.core.interval.student import RARE, Interval, rare_allowance
from optrial.variance.core.randomization import Draws


@dataclass(frozen=True)
class Estimate:
    interval: Interval
    variance: float
    present: Bools
    """Which units the effect is averaged over."""
    std_errors: dict[str, float]
    """Under each bound that applies."""
    missing_by_arm: dict[str, int]
    equivalent_units: float
    method: str


def require_possible(experiment: Experiment, treated: Bools) -> None:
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
    extra = rare_allowance(trial, outcomes, comparison.experiment.clusters) if assisted else 0.0
    if extra:
        monitor.warn(
            f"An arm has fewer than {RARE} units at one of the outcome's two values. Two more at"
            " each were added to its variance, so that the interval covers."
        )
    found = {}
    for place, (name, method) in enumerate(methods.items()):
        spread = method(trial, outcomes, (Monitor() if place else monitor).warn)
        found[name] = spread._replace(variance=spread.variance + extra)
    return found


def estimate(
    plan: Plan,
    treated: Bools,
    outcomes: Floats,
    *,
    assisted: bool,
    drop_missing: bool,
    level: float,
    monitor: Monitor,
) -> Estimate:
    """Missing outcomes are NaN."""
    experiment, comparison = plan.experiment, plan.everyone
    require_possible(experiment, treated)
    labels = experiment.exposure(treated[None])[0]
    missing = comparison.present & np.isnan(outcomes) & ((labels >= 0) | drop_missing)
    if missing.any():
        _account_for(plan, treated, missing, drop_missing, monitor)
        comparison = replace(comparison, present=comparison.present & ~missing)
        if not assisted and comparison.fits != "nothing":
            assisted = True
            monitor.warn(
                "`variance_estimator: horvitz_thompson` cannot allow for the missing outcomes of"
                " this estimator, so the assisted estimate was used."
            )
    blind = plan.route == "bound" and experiment.assisting.shape[1] == 1
    if blind and isinstance(experiment.randomization, Draws):
        monitor.warn(
            "If the draws balance covariates, name them in `model`. Without them the interval "
            "covers too seldom."
        )
    if (trial := comparison.trial(treated)) is None:
        raise InputError(
            "No unit with an outcome received one of the exposures, so there is no estimate."
        )
    values, methods = np.nan_to_num(outcomes), plan.methods(comparison, assisted)
    found = spreads(methods, comparison, trial, values, assisted, monitor)
    point, chosen = float(trial.weights @ values), next(iter(found.values()))
    _explain(chosen.variance, np.ptp(values[trial.labels >= 0]) if trial.fits else 1.0, monitor)
    return Estimate(
        Interval.around(point, chosen, level),
        chosen.variance,
        comparison.present,
        {name: Interval.around(point, spread, level).std_error for name, spread in found.items()},
        missing_by_arm(treated[plan.kept], missing[plan.kept]),
        _plain_variance(comparison, trial, values) / (chosen.variance or np.nan),
        plan.route if assisted else "unbiased",
    )


def _explain(variance: float, outcome_range: float, monitor: Monitor) -> None:
    if variance < 0:
        monitor.warn(
            f"The variance estimate is negative ({variance:.3g}), so there is no interval. Use"
            " `variance_estimator: assisted`."
        )
    elif np.isnan(variance):
        monitor.warn("The estimator fits every outcome exactly, so there is no interval.")
    elif outcome_range == 0 and variance < 1e-20:
        monitor.warn("Every outcome is the same, so the interval has no width. Do not rely on it.")


def _plain_variance(comparison: Comparison, trial: Trial, outcomes: Floats) -> float:
    """n times the variance of a difference in means, under complete randomization."""
    arms = [np.flatnonzero(trial.labels == exposure) for exposure in (0, 1)]
    if comparison.experiment.interference or min(map(len, arms)) < 2:
        return np.nan
    total = sum(
        np.cov(outcomes[arm], aweights=1 / chances[arm]) / len(arm)
        for arm, chances in zip(arms, comparison.chances, strict=True)
    )
    return float(total * sum(map(len, arms)))


def _account_for(plan: Plan, treated: Bools, missing: Bools, drop: bool, monitor: Monitor) -> None:
    arms, lost = treated[plan.kept], missing_by_arm(treated, missing)
    names = listing(plan.experiment.ids[unit] for unit in np.flatnonzero(missing))
    fact = (
        f"{missing.sum():,} of {len(arms):,} outcomes are missing: {lost['treated']:,} of"
        f" {arms.sum():,} treated and {lost['control']:,} of {(~arms).sum():,} control"
        f" (units {names})"
    )
    assumption = "that treatment does not change whether an outcome is missing"
    if missing.sum() > len(arms) - 2:
        raise InputError(f"{fact}. Too few are left for an estimate.")
    if not drop:
        raise InputError(
            f"{fact}. Supply them, or set `missing_outcomes: drop` to estimate the effect "
            f"among the other units, which assumes {assumption}."
        )
    monitor.warn(f"{fact}. The estimate is the effect among the others, assuming {assumption}.")
    if (p_value := attrition_p_value(plan.everyone, treated, missing)) <= UNEVEN:
        monitor.warn(
            f"Attrition differs between the arms more than chance allows (p = {p_value:.3f})."
            " Treatment may have changed who is missing. The estimate is then biased, and the"
            " interval does not allow for that."
        )
