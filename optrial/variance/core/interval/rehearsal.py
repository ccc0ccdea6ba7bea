"""Before the experiment: how each bound would perform on guessed potential outcomes."""

from dataclasses import dataclass

import numpy as np

from optrial.errors import InputError
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.interval.estimate import spreads
from optrial.variance.core.interval.plan import Plan
from optrial.variance.core.interval.student import Interval
from optrial.variance.core.interval.within_blocks import within_blocks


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
    plan: Plan,
    potential: Floats,
    *,
    draws: int,
    assisted: bool,
    level: float,
    rng: np.random.Generator,
    monitor: Monitor,
) -> list[Performance]:
    """`potential` is 2 × all units. Draws in which the estimator is undefined are left out."""
    comparison = plan.everyone
    design = plan.experiment.randomization
    effect = comparison.influence @ (potential[0] - potential[1])
    points = []
    reaches = []
    step = int(np.clip(2e6 // potential.shape[1], 1, 100))
    for done in range(0, draws, step):
        if done and monitor.stop.is_set():
            monitor.warn(f"The simulation was interrupted after {done:,} of {draws:,} draws.")
            break
        for arms in design.sample(rng, min(step, draws - done)):
            own = within_blocks(comparison, arms, lambda warning: None)
            if (trial := own.trial(arms)) is None:
                continue
            methods = plan.methods(own, assisted or own.conditional)
            outcomes = np.where(trial.labels == 0, potential[0], potential[1])
            found = spreads(methods, own, trial, outcomes, assisted, Monitor())
            points.append(trial.weights @ outcomes)
            reaches.append({k: Interval.around(0.0, v, level).high for k, v in found.items()})
    if not points:
        raise InputError("`variance.simulate`: an arm was empty in every draw. Raise `draws`.")
    estimates = np.array(points)
    rounding = 1e-10 * np.abs(potential).max()
    bounds = [name for name in reaches[0] if all(name in each for each in reaches)]
    by_bound = {name: np.array([each[name] for each in reaches]) for name in bounds}
    return [
        Performance(
            bound=name,
            effect=float(effect),
            bias=float(estimates.mean() - effect),
            true_std_error=float(estimates.std()),
            coverage=float(np.mean(np.abs(estimates - effect) <= reach + rounding)),
            width=float(2 * np.nansum(reach) / max(np.isfinite(reach).sum(), 1)),
            power=float(np.mean(np.abs(estimates) > reach + rounding)),
            negative=float(np.isnan(reach).mean()),
        )
        for name, reach in by_bound.items()
    ]
