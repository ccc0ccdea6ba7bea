"""The steps that need no outcomes: the covariance, the bound, and its admissibility."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optrial.numerics.linalg import Bools, Floats, orthonormal_basis
from optrial.runtime.monitor import Monitor, stream
from optrial.variance.check.recheck import recheck_validity
from optrial.variance.core.bounds.dense.admissibility import decide_admissibility
from optrial.variance.core.bounds.dense.bound import residual_covariance
from optrial.variance.core.bounds.dense.solve import find_bound
from optrial.variance.core.bounds.results import AdmissibilityTest, Claim
from optrial.variance.core.covariance.moments import compute_moments, with_threshold
from optrial.variance.core.covariance.positivity import MomentSettings
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.standard_errors.choice import interval_basis
from optrial.variance.estimators import rule_of
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.declare import UnitColumns
from optrial.variance.steps.objective import build_objective


def find_moments(
    monitor: Monitor, spec: VarianceSpec, experiment: Experiment, seed: int
) -> Moments:
    """The estimator's covariance and the joint probabilities, under the spec's settings."""
    monitor.restart()
    settings = MomentSettings(spec.simulation_draws, spec.unreachable == "drop", spec.allow_bias)
    moments = compute_moments(experiment, settings, stream(seed, "moments"), monitor)
    return with_threshold(moments, spec.min_probability, experiment.ids)


def choose_bound(
    monitor: Monitor,
    spec: VarianceSpec,
    moments: Moments,
    ids: Sequence[str],
    model: UnitColumns,
    given: Floats | None,
    target: Floats | None,
) -> tuple[Floats, Claim]:
    """The bound that the spec asks for. `ids` name the kept units; `given` is a user's bound."""
    exposures = len(moments.probabilities)
    aim = build_objective(spec, model.covariates, moments.kept, exposures, model.guesses, target)
    monitor.restart(spec.time_limit)
    return find_bound(moments, ids, spec.bound, aim, spec.solver, monitor, model.weights, given)


def linearised_bound(
    monitor: Monitor,
    spec: VarianceSpec,
    experiment: Experiment,
    moments: Moments,
    model: UnitColumns,
    target: Floats | None,
    aimed: bool,
) -> Floats | None:
    """The bound for the interval, if it needs another than the estimator's own."""
    if spec.bound == "file" or interval_basis(experiment, spec.bound, aimed=aimed) != "bound":
        return None
    if (covariance := residual_covariance(experiment, moments)) is None:
        return None
    aim = build_objective(spec, model.covariates, moments.kept, 2, model.guesses, target)
    rule = rule_of(experiment.estimator)
    kept = model.covariates[moments.kept]
    if rule and rule.fits != "nothing":  # residuals have nothing along what was fitted
        fitted = np.column_stack([np.ones(len(kept)), kept[:, : None if rule.adjusted else 0]])
        basis = np.kron(np.eye(2), orthonormal_basis(fitted))
        aim = replace(aim, factor=aim.factor - basis @ (basis.T @ aim.factor))
    ids = [experiment.ids[unit] for unit in moments.kept]
    monitor.restart(spec.time_limit)
    linear = replace(moments, covariance=covariance)
    bound = find_bound(linear, ids, spec.bound, aim, spec.solver, monitor, model.weights)[0]
    recheck_validity(covariance, bound, moments.unobservable)
    return bound


def assess_admissibility(
    monitor: Monitor,
    covariance: Floats,
    bound: Floats,
    unobservable: Bools,
    hint: Floats | None,
    time_limit: float,
) -> AdmissibilityTest:
    """Runs the admissibility test under a time limit of its own."""
    monitor.restart(time_limit)
    return decide_admissibility(covariance, bound, unobservable, hint, monitor)
