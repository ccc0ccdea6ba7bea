"""The steps that need no outcomes: the covariance, the bound, and its admissibility."""

from optrial.numerics.linalg import Bools, Floats
from optrial.runtime.monitor import Monitor, stream
from optrial.variance.core.bound.admissibility import decide_admissibility
from optrial.variance.core.bound.solve import find_bound
from optrial.variance.core.covariance.moments import MomentSettings, compute_moments, with_threshold
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.results import Claim, Verdict
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.declare import Model
from optrial.variance.steps.objective import build_objective


def find_moments(
    monitor: Monitor, spec: VarianceSpec, experiment: Experiment, seed: int
) -> Moments:
    monitor.restart()
    settings = MomentSettings(spec.simulation_draws, spec.unreachable == "drop", spec.allow_bias)
    moments = compute_moments(experiment, settings, stream(seed, "moments"), monitor)
    return with_threshold(moments, spec.min_probability, experiment.ids)


def choose_bound(
    monitor: Monitor,
    spec: VarianceSpec,
    moments: Moments,
    ids: list[str],
    model: Model,
    given: Floats | None,
    target: Floats | None,
) -> tuple[Floats, Claim]:
    """`ids` name the kept units. `given` is a user's own bound."""
    exposures = len(moments.chances)
    aim = build_objective(spec, model.covariates, moments.kept, exposures, model.guesses, target)
    monitor.restart(spec.time_limit)
    return find_bound(moments, ids, spec.bound, aim, spec.solver, monitor, model.weights, given)


def decide(
    monitor: Monitor,
    covariance: Floats,
    bound: Floats,
    unobservable: Bools,
    hint: Floats | None,
    time_limit: float,
) -> Verdict:
    monitor.restart(time_limit)
    return decide_admissibility(covariance, bound, unobservable, hint, monitor)
