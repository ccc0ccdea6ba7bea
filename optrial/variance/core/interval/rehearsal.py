"""Before the experiment: how each bound would perform on guessed potential outcomes."""

from dataclasses import dataclass

import numpy as np

from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.interval.estimate import Analysis, critical_value


@dataclass(frozen=True)
class Performance:
    bound: str
    effect: float
    bias: float
    true_std_error: float
    coverage: float
    """A draw whose variance estimate is negative has no interval, and counts as a miss."""
    width: float
    power: float
    negative: float


def rehearse(
    experiment: Experiment,
    moments: Moments,
    bounds: dict[str, Floats],
    potential: Floats,
    *,
    draws: int,
    assisted: bool,
    level: float,
    rng: np.random.Generator,
    monitor: Monitor,
) -> list[Performance]:
    """`potential` is 2 × all units. Draws in which the estimator is undefined are left out."""
    potential = potential[:, moments.kept]
    effect = float(np.mean(potential[0] - potential[1]))
    analysis = Analysis(experiment, moments, assisted, np.ones(moments.units, dtype=bool))
    batches = []
    for size in np.diff([*range(0, draws, 500), draws]):
        treated = experiment.randomization.sample(rng, int(size))
        labels = experiment.exposure(treated)[:, moments.kept]
        observed = analysis.observe(
            treated, np.where(labels == 0, potential[0], potential[1]), Monitor()
        )
        batches.append(
            [observed.estimates, *(analysis.variances(observed, b) for b in bounds.values())]
        )
        if monitor.stop.is_set() and (done := 500 * len(batches)) < draws:
            monitor.warn(f"The simulation was interrupted after {done:,} of {draws:,} draws.")
            break
    table = np.hstack(batches)
    estimates, *variances = table[:, np.isfinite(table[0])]
    rows = []
    for name, variance in zip(bounds, variances, strict=True):
        reach = critical_value(level) * np.sqrt(np.where(variance >= 0, variance, np.nan))
        rows.append(
            Performance(
                bound=name,
                effect=effect,
                bias=float(estimates.mean() - effect),
                true_std_error=float(estimates.std()),
                coverage=float(np.mean(np.abs(estimates - effect) <= reach)),
                width=float(2 * np.nansum(reach) / max(np.sum(variance >= 0), 1)),
                power=float(np.mean(np.abs(estimates) > reach)),
                negative=float(np.mean(variance < 0)),
            )
        )
    return rows
