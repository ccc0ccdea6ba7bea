"""Which units can be compared, and whether their probabilities suit the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optrial.errors import InputError, listing
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.experiment import Experiment
from optrial.variance.estimators import ESTIMATORS, rule_of


@dataclass(frozen=True)
class MomentSettings:
    draws: int = 20_000
    drop_unreachable: bool = False
    allow_bias: bool = False


def kept_units(
    experiment: Experiment,
    chances: Floats,
    noise: float,
    settings: MomentSettings,
    monitor: Monitor,
) -> Ints:
    """`chances` is exposures × units. If they are simulated, `noise` is one over the draws."""
    kept = _reachable(experiment.ids, chances, noise, settings, monitor)
    _check_chances(experiment, chances[:, kept], kept, noise, settings, monitor)
    return kept


def _reachable(
    ids: Sequence[str], chances: Floats, noise: float, settings: MomentSettings, monitor: Monitor
) -> Ints:
    never = (chances == 0).any(axis=0)
    if never.any():
        names = listing(ids[unit] for unit in np.flatnonzero(never).tolist())
        evidence = f" in {settings.draws:,} simulated draws" if noise else ""
        fact = f"{never.sum():,} of {len(ids):,} units never receive one of the exposures{evidence}"
        if never.all():
            raise InputError(f"{fact}. Check `contrast` and `randomization`.")
        if not settings.drop_unreachable:
            raise InputError(
                f"{fact}, so their effect cannot be estimated: {names}. Their block may lack an"
                " arm. Change `contrast` or `randomization`, or set "
                "`unreachable: drop` to estimate the effect among the other units."
            )
        monitor.warn(f"{fact}: {names}. The estimate is the effect among the other units.")
    return np.flatnonzero(~never)


def _check_chances(
    experiment: Experiment,
    chances: Floats,
    kept: Ints,
    noise: float,
    settings: MomentSettings,
    monitor: Monitor,
) -> None:
    mean = chances.mean(axis=1, keepdims=True)
    # A small share of a large trial is no harm, if it is the same for everyone.
    harmful = (chances < mean / 3) | (mean * chances.shape[1] < 30)
    if len(rare := np.flatnonzero(((chances < 0.01) & harmful).any(axis=0))):
        monitor.warn(
            f"{len(rare):,} units have an exposure probability below 0.01 (the least is "
            f"{chances.min():.2g}): {listing(experiment.ids[unit] for unit in kept[rare])}. "
            "Their large weights make the estimate and its interval unreliable."
        )
    grain = np.minimum(experiment.randomization.grain, mean / 50)
    unequal = np.abs(chances - mean) > 1e-9 + grain + 6 * np.sqrt(mean * (1 - mean) * noise)
    if (rule := rule_of(experiment.estimator)) and not rule.weighted and unequal.any():
        row = chances[unequal.any(axis=1).argmax()]
        fact = (
            f"Exposure probabilities differ between units (from {row.min():.3g} to"
            f" {row.max():.3g}), so `estimator: {experiment.estimator}` is biased, and the bound"
            " does not cover bias."
        )
        if not settings.allow_bias:
            others = listing(name for name, other in ESTIMATORS.items() if other.weighted)
            raise InputError(f"{fact} Use one of {others}, or set `allow_bias: true`.")
        monitor.warn(fact)
