"""Simulating the experiment on guessed potential outcomes, to compare the bounds' intervals."""

from dataclasses import dataclass

import numpy as np

from optrial.errors import InputError, quiet
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.estimands.means import AverageEffect
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.estimands.within_blocks import within_blocks
from optrial.variance.core.inference.estimate import variance_estimates
from optrial.variance.core.inference.intervals import Confidence, Interval
from optrial.variance.core.standard_errors.choice import Plan


@dataclass(frozen=True)
class SimulationResult:
    """The bias, coverage, mean width and power of one bound's interval over the simulated
    trials."""

    bound: str
    effect: float
    bias: float
    true_std_error: float
    coverage: float
    """A draw whose variance estimate is negative has no interval, and counts as a miss."""
    width: float
    power: float
    negative: float


def simulate_trials(
    plan: Plan,
    potential: Floats,
    *,
    draws: int,
    assisted: bool,
    level: float,
    rng: np.random.Generator,
    monitor: Monitor,
) -> list[SimulationResult]:
    """Draws assignments, and analyses each as the real one would be.

    `potential` is 2 × all units. Draws in which the estimator is undefined are left out.
    """
    estimator = plan.everyone
    design = plan.experiment.randomization
    effect = estimator.influence @ (potential[0] - potential[1])
    confidence = Confidence(level)
    points = []
    margins = []
    step = int(np.clip(2e6 // potential.shape[1], 1, 100))
    for done in range(0, draws, step):
        if done and monitor.stop.is_set():
            monitor.warn(f"The simulation was interrupted after {done:,} of {draws:,} draws.")
            break
        for arms in design.sample(rng, min(step, draws - done)):
            realised = within_blocks(estimator, arms, quiet)
            if (weighting := realised.weighting(arms)) is None:
                continue
            outcomes = np.where(weighting.labels == 0, potential[0], potential[1])
            sample = WeightedSample(realised, weighting, Outcome(outcomes))
            linearisation = AverageEffect().linearise(sample, quiet)
            methods = plan.methods(realised, assisted)
            found = variance_estimates(methods, weighting, linearisation, assisted, quiet)
            points.append(linearisation.estimate)
            margins.append({k: Interval.around(0.0, v, confidence).high for k, v in found.items()})
    if not points:
        raise InputError("`variance.simulate`: an arm was empty in every draw. Raise `draws`.")
    estimates = np.array(points)
    rounding = 1e-10 * np.abs(potential).max()
    bounds = [name for name in margins[0] if all(name in each for each in margins)]
    by_bound = {name: np.array([each[name] for each in margins]) for name in bounds}
    return [
        SimulationResult(
            bound=name,
            effect=float(effect),
            bias=float(estimates.mean() - effect),
            true_std_error=float(estimates.std()),
            coverage=float(np.mean(np.abs(estimates - effect) <= margin + rounding)),
            width=float(2 * np.nansum(margin) / max(np.isfinite(margin).sum(), 1)),
            power=float(np.mean(np.abs(estimates) > margin + rounding)),
            negative=float(np.isnan(margin).mean()),
        )
        for name, margin in by_bound.items()
    ]
