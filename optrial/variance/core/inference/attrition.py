"""Missing outcomes: how many in each arm, and whether chance explains the difference."""

from collections.abc import Sequence

import numpy as np

from optrial.errors import InputError, quiet
from optrial.numerics.linalg import Arms, Bools, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.experiment import named_units
from optrial.variance.core.inference.intervals import Confidence, Interval
from optrial.variance.core.standard_errors.choice import Plan

_DRAWS = 999
_MANY_UNITS = 5000
_UNEVEN = 0.05
"""The p-value at or below which attrition is reported as uneven."""


def by_arm(names: list[str] | None, arms: Arms, marked: Bools) -> dict[str, int]:
    """How many of the marked units each arm has, by the arm's name."""
    counts = np.bincount(arms[marked], minlength=len(names or "01")).tolist()
    return (
        dict(zip(names, counts, strict=True))
        if names
        else {"treated": counts[1], "control": counts[0]}
    )


def report_attrition(
    plans: Sequence[Plan], arms: Arms, missing: Bools, what: str, drop: bool, monitor: Monitor
) -> None:
    """Refuse missing outcomes, or say what leaving them out assumes."""
    experiment = plans[0].experiment
    counted = np.any([plan.everyone.present for plan in plans], 0)
    lost, sizes = (by_arm(experiment.arms, arms, marked) for marked in (missing, counted))
    *others, last = (f"{lost[name]:,} of {size:,} {name}" for name, size in sizes.items())
    names = named_units(experiment.ids, missing)
    fact = (
        f"{missing.sum():,} of {counted.sum():,} {what} are missing: {', '.join(others)} and {last}"
        f" (units {names})"
    )
    assumption = "that treatment does not change whether an outcome is missing"
    if missing.sum() > counted.sum() - 2:
        raise InputError(f"{fact}. Too few are left for an estimate.")
    if not drop:
        raise InputError(
            f"{fact}. Supply them, or set `missing_outcomes: drop` to estimate the effect "
            f"among the other units, which assumes {assumption}."
        )
    monitor.warn(f"{fact}. The estimate is the effect among the others, assuming {assumption}.")
    if (p_value := len(plans) * min(_p_value(plan, arms, missing) for plan in plans)) <= _UNEVEN:
        monitor.warn(
            "Attrition (the loss of outcomes) differs between the arms more than chance allows (p"
            f" = {p_value:.3f}). Treatment may have changed who is missing. The estimate is then"
            " biased, and the interval does not allow for that."
        )


def _p_value(plan: Plan, arms: Arms, missing: Bools) -> float:
    """The p-value for the hypothesis that exposure does not change who is missing."""
    if len(arms) <= _MANY_UNITS:
        return _redrawn(plan.everyone, arms, missing)
    if (weighting := plan.everyone.weighting(arms)) is None:
        return 1.0
    shares = missing - missing.mean()
    method = plan.default_method
    variance = method(weighting, shares, quiet)
    found = Interval.around(weighting.weights @ shares, variance, Confidence(0.95))
    return found.p_value if found.std_error > 1e-12 else 1.0


def _redrawn(estimator: LinearEstimator, treated: Arms, missing: Bools) -> float:
    """A randomization test of the weighted shares missing under each exposure, and under none.

    Its draws come from the design, so clusters that drop out together count once.
    """
    experiment = estimator.experiment
    kept = estimator.units
    labels = experiment.exposure(treated[None])[0, kept]
    missing = missing[kept]
    probabilities = estimator.probabilities[:, kept]
    probabilities = np.vstack([probabilities, 1 - probabilities.sum(axis=0)])  # label −1 is last
    weights = np.divide(
        1, probabilities, out=np.zeros_like(probabilities), where=probabilities > 1e-9
    )
    centred = missing - missing.mean()
    rng = np.random.default_rng(0)
    exposures = [*range(len(probabilities) - 1), -1]

    def unevenness(drawn: Ints) -> np.ndarray:
        sums = [((drawn == e) * weights[e]) @ centred for e in exposures]
        spreads = [weights[e] @ centred**2 + 1e-300 for e in exposures]
        return np.asarray(sum(s**2 / spread for s, spread in zip(sums, spreads, strict=True)))

    drawn = experiment.exposure(experiment.randomization.sample(rng, _DRAWS))[:, kept]
    as_extreme = np.sum(unevenness(drawn) >= unevenness(labels) * (1 - 1e-9))
    return float((1 + as_extreme) / (1 + _DRAWS))
