"""Positivity: which units can receive every exposure, and whether the estimator suits them."""

from dataclasses import dataclass

import numpy as np

from optrial.errors import InputError, listing
from optrial.exposure.mapping import NeighbourExposure
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.variance.core.experiment import Experiment, named_units
from optrial.variance.core.randomization import Complete
from optrial.variance.core.waves import Waves
from optrial.variance.estimators import ESTIMATORS, rule_of


@dataclass(frozen=True)
class MomentSettings:
    """How many draws to simulate, and whether to accept unreachable units or a biased estimator."""

    draws: int = 20_000
    drop_unreachable: bool = False
    allow_bias: bool = False


def kept_units(
    experiment: Experiment,
    probabilities: Floats,
    noise: float,
    settings: MomentSettings,
    monitor: Monitor,
) -> Ints:
    """The units with a positive probability of every exposure, after checking those probabilities.

    `probabilities` is exposures × units. If they are simulated, `noise` is one over the draws.
    """
    ids = experiment.ids
    unreached = (probabilities == 0).any(axis=0)
    never = unreached & ~_not_concurrent(experiment, monitor)
    if unreached.all() and not never.any():
        raise InputError(
            "`assign.arms`: an arm has never been open, so it has no effect to estimate."
        )
    if never.any():
        names = named_units(ids, never)
        evidence = f" in {settings.draws:,} simulated draws" if noise else ""
        fact = (
            f"{never.sum():,} of {len(ids):,} units never receive one of the exposures (the two"
            f" conditions compared){evidence}"
        )
        if never.all():
            raise InputError(f"{fact}. Check `contrast` and `randomization`.")
        if unreached.all():
            raise InputError(
                f"{fact}: {names}. Nobody else arrived while both arms were open, so there is no"
                " randomized comparison of the two yet. Analyse it once more units are randomized."
            )
        if not settings.drop_unreachable:
            raise InputError(
                f"{fact}, so their effect cannot be estimated: {names}."
                f" {_lacking_arms(experiment, never)} Change `contrast` or `randomization`, or set"
                " `unreachable: drop` to estimate the effect among the other units."
            )
        monitor.warn(f"{fact}: {names}. The estimate is the effect among the other units.")
    kept = np.flatnonzero(~unreached)
    _check_probabilities(experiment, probabilities[:, kept], kept, noise, settings, monitor)
    return kept


def _not_concurrent(experiment: Experiment, monitor: Monitor) -> Bools:
    """Marks the units that arrived while one of the two arms was not open.

    Outcomes may drift, so an arm is compared only with the controls that were randomized beside it.
    """
    design = experiment.randomization
    exposure = experiment.exposure
    if not (
        isinstance(design, Waves) and isinstance(exposure, NeighbourExposure) and experiment.arms
    ):
        return np.zeros(len(experiment.ids), dtype=bool)
    closed = design.closed(0) | design.closed(exposure.arm)
    if closed.any():
        monitor.warn(
            f"The effect of {experiment.arms[exposure.arm]!r} is among the {np.sum(~closed):,}"
            f" units that arrived while it and {experiment.arms[0]!r} were both open."
        )
    return closed


def _lacking_arms(experiment: Experiment, never: Bools) -> str:
    """A sentence on the likely reason why some units never receive an exposure."""
    design = experiment.randomization
    if experiment.arms and isinstance(design, Complete):
        blocks = np.unique(design.block[design.cluster[never]])
        empty = design.expected[blocks] == 0
        if empty.any():
            places = listing(design.block_names[block] for block in blocks[empty.any(axis=1)])
            arms = listing(repr(experiment.arms[arm]) for arm in np.flatnonzero(empty.any(axis=0)))
            return (
                f"Some blocks ({places}) lack one of the arms {arms}: check the spelling of"
                f" `treatment`, whose arms are {listing(map(repr, experiment.arms), 12)}."
            )
    if isinstance(design, Waves):
        return "Their arms may have been given, and not drawn, or their draws may have been lost."
    return "Their block may lack an arm."


def _check_probabilities(
    experiment: Experiment,
    probabilities: Floats,
    kept: Ints,
    noise: float,
    settings: MomentSettings,
    monitor: Monitor,
) -> None:
    """Warns of tiny probabilities, and refuses an unweighted estimator if they are unequal."""
    mean = probabilities.mean(axis=1, keepdims=True)
    # A small share of a large trial is no harm, if it is the same for everyone.
    harmful = (probabilities < mean / 3) | (mean * probabilities.shape[1] < 30)
    if len(rare := np.flatnonzero(((probabilities < 0.01) & harmful).any(axis=0))):
        monitor.warn(
            f"{len(rare):,} units have a probability below 0.01 of receiving one of the two"
            f" conditions compared (the least is {probabilities.min():.2g}):"
            f" {listing(experiment.ids[unit] for unit in kept[rare])}. Their large weights make"
            " the estimate and its interval unreliable."
        )
    resolution = np.minimum(experiment.randomization.resolution, mean / 50)
    unequal = np.abs(probabilities - mean) > 1e-9 + resolution + 6 * np.sqrt(
        mean * (1 - mean) * noise
    )
    if (rule := rule_of(experiment.estimator)) and not rule.weighted and unequal.any():
        row = probabilities[unequal.any(axis=1).argmax()]
        fact = (
            f"`estimator: {experiment.estimator}` is biased here, because the units differ in"
            f" their probability of each condition (from {row.min():.3g} to {row.max():.3g}). The"
            " interval does not allow for bias."
        )
        if not settings.allow_bias:
            others = listing(name for name, other in ESTIMATORS.items() if other.weighted)
            raise InputError(f"{fact} Use one of {others}, or set `allow_bias: true`.")
        monitor.warn(fact)
