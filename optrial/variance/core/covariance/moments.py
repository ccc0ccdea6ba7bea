"""The covariance A and the joint probabilities P: in closed form, by enumeration, or simulated.

The notation is that of Harshaw, Middleton and Sävje (arXiv:2112.01709).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from optrial import limits
from optrial.errors import InputError, NoSolutionError, listing
from optrial.exposure.mapping import indicators
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.memory import require_memory
from optrial.runtime.monitor import Monitor
from optrial.variance.core.covariance.positivity import MomentSettings, kept_units
from optrial.variance.core.covariance.probabilities import exact_joint
from optrial.variance.core.experiment import Experiment, Moments, horvitz_thompson_covariance
from optrial.variance.core.randomization import Randomization, Support
from optrial.variance.estimators import coefficients, rule_of, standardised

Chunk = Support | tuple[int, int]
"""Part of a design's distribution: assignments with weights, or a seed and a number of draws."""

_LEAST_BYTES = 32
"""For each pair of outcomes, what even the simplest analysis holds at once."""


def require_size(units: int, exposures: int = 2) -> None:
    """Refuses a problem whose dense matrices would exceed the limit, or the memory."""
    outcomes = units * exposures
    limits.require_within(
        outcomes,
        limits.VARIANCE_OUTCOMES,
        f"potential outcomes ({units:,} units), needing about {56e-9 * outcomes**2:,.0f} GB",
        "Only the default bound, with a named estimator, does without these matrices. Use that, or"
        " analyse independent parts (sites, villages, blocks) apart and add their variances.",
    )
    require_memory(_LEAST_BYTES * outcomes**2, f"The variance of {units:,} units")


def chunks_of(
    randomization: Randomization, outcomes: int, draws: int, rng: np.random.Generator
) -> tuple[list[Chunk], bool]:
    """The design in chunks, and whether they are its exact distribution."""
    support = randomization.support(int(min(200_000, 4e7 // outcomes)))
    if support is None:
        sizes = np.diff([*range(0, draws, 2000), draws]).tolist()
        return [(int(rng.integers(2**63)), size) for size in sizes], False
    table, weights = support
    return [(table[k : k + 4000], weights[k : k + 4000]) for k in range(0, len(table), 4000)], True


def open_chunk(randomization: Randomization, chunk: Chunk) -> Support:
    """A chunk's assignments and their weights, which are drawn if it only has a seed."""
    first, second = chunk
    if isinstance(first, int) and isinstance(second, int):
        return randomization.sample(np.random.default_rng(first), second), np.ones(second)
    return np.asarray(first), np.asarray(second)


def compute_moments(
    experiment: Experiment, settings: MomentSettings, rng: np.random.Generator, monitor: Monitor
) -> Moments:
    """A and P by the most exact method that is feasible, for the units that can be compared."""
    count = experiment.exposure.count
    units = len(experiment.ids)
    require_size(units, count)
    joint = exact_joint(experiment.randomization, experiment.exposure, monitor)
    chunks, exact = chunks_of(experiment.randomization, count * units, settings.draws, rng)
    if joint is None:
        seen, total = _total(partial(_count_exposures, experiment), chunks, monitor)
        probabilities = (seen / total).reshape(count, units)
    else:
        probabilities = np.diag(joint).reshape(count, units)
    noise = 0.0 if exact or joint is not None else 1 / settings.draws
    kept = kept_units(experiment, probabilities, noise, settings, monitor)
    probabilities = probabilities[:, kept]
    if joint is not None and len(kept) < units:
        places = (kept + units * np.arange(count)[:, None]).ravel()
        joint = joint[np.ix_(places, places)]
    if joint is not None and (covariance := _closed_form(experiment, joint)) is not None:
        return Moments(
            covariance=covariance,
            joint=joint,
            kept=kept,
            probabilities=probabilities,
            method="closed form",
        )
    task = partial(_sum_chunk, experiment, kept, probabilities, joint is None or exact)
    weight, total, first, second, both, powers = _total(task, chunks, monitor)
    if weight == 0:
        raise InputError("The estimator is undefined in every draw: an exposure is always empty.")
    if weight < total * (1 - 1e-12):
        monitor.warn(
            f"In {1 - weight / total:.2%} of assignments an arm is empty, so there would be no"
            " estimate. The variance is computed over the other assignments."
        )
    second /= weight
    second -= np.outer(first / weight, first / weight)
    joint = both / weight if joint is None or exact else joint
    error = 0.0
    if not exact:
        kurtosis = powers[1] * weight / np.maximum(powers[0], 1e-300) ** 2
        error = float(np.sqrt(np.maximum(kurtosis - 1, 0) / weight).mean())
    return Moments(
        covariance=second,
        joint=joint,
        kept=kept,
        probabilities=probabilities,
        method="enumeration" if exact else "simulation",
        simulation_error=error,
    )


def _total(
    task: Callable[[Chunk], list[Floats]], chunks: list[Chunk], monitor: Monitor
) -> list[Floats]:
    """Add up the chunks' results in order, so that it does not matter where each ran."""
    results: Iterable[list[Floats]] = (monitor.mapper or map)(task, chunks)
    parts: Iterator[list[Floats]] = iter(results)
    sums = [np.array(part) for part in next(parts)]
    for result in parts:
        if monitor.stop.is_set():
            raise NoSolutionError("Interrupted before the covariance was complete.")
        for running, part in zip(sums, result, strict=True):
            running += part
        del result, part
    return sums


def _count_exposures(experiment: Experiment, chunk: Chunk) -> list[Floats]:
    """How often each unit has each exposure in a chunk, and the chunk's total weight."""
    treated, weights = open_chunk(experiment.randomization, chunk)
    revealed = indicators(experiment.exposure(treated), experiment.exposure.count)
    return [weights @ revealed, weights.sum()]


def _sum_chunk(
    experiment: Experiment, kept: Ints, probabilities: Floats, with_joint: bool, chunk: Chunk
) -> list[Floats]:
    """A chunk's weighted sums, in the order in which `compute_moments` unpacks them."""
    treated, weights = open_chunk(experiment.randomization, chunk)
    labels = experiment.exposure(treated)[:, kept]
    total = weights.sum()
    covariates = standardised(experiment.covariates[kept])
    vectors = coefficients(experiment.estimator, treated, labels, probabilities, covariates)
    defined = np.isfinite(vectors).all(axis=1)
    vectors = vectors[defined]
    weights = weights[defined]
    roots = np.sqrt(weights)[:, None]
    first = weights @ vectors
    probes = vectors @ np.random.default_rng(0).normal(size=(probabilities.size, 16))
    probes -= weights @ probes / (weights.sum() or 1.0)
    powers = np.array([weights @ probes**2, weights @ probes**4])
    vectors *= roots
    both: np.ndarray = np.zeros(())
    if with_joint:
        revealed = indicators(labels[defined], len(probabilities)) * roots
        both = revealed.T @ revealed
    return [weights.sum(), total, first, vectors.T @ vectors, both, powers]


def _closed_form(experiment: Experiment, joint: Floats) -> Floats | None:
    """Horvitz–Thompson's covariance, if the estimator equals it under this design."""
    rule = rule_of(experiment.estimator)
    probabilities = np.diag(joint)
    units = len(probabilities) // 2
    if rule is None or rule.is_horvitz_thompson == "never":
        return None
    if rule.is_horvitz_thompson == "at fixed sizes":
        if rule.adjusted and standardised(experiment.covariates).shape[1]:
            return None
        for arm in (slice(units), slice(units, None)):
            weights = 1 / probabilities[arm]
            varies = abs(weights @ joint[arm, arm] @ weights / units**2 - 1) > 1e-13
            if varies or (not rule.weighted and np.ptp(probabilities[arm]) > 1e-12):
                return None
    return horvitz_thompson_covariance(joint)


def with_threshold(moments: Moments, min_probability: float, ids: Sequence[str]) -> Moments:
    """Count pairs below `min_probability` as unobservable."""
    widened = replace(moments, min_probability=min_probability)
    if len(hidden := np.flatnonzero(np.diag(widened.unobservable))):
        names = listing(dict.fromkeys(ids[unit] for unit in moments.kept[hidden % moments.units]))
        raise InputError(
            f"`min_probability: {min_probability:g}` hides whole outcomes: units {names} receive"
            " an exposure less often than that, so no valid bound exists. Lower it below"
            f" {np.diag(moments.joint).min():.3g}."
        )
    return widened
