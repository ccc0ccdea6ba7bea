"""`variance_bound`, `check_admissibility` and `estimate_effect`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optrial.assign.api import Assignment
from optrial.errors import InputError, within_memory
from optrial.formulas.model_matrix import covariate_matrix
from optrial.numerics.linalg import Bools, Floats
from optrial.report.display import Displayed, from_result
from optrial.runtime.interrupt import run_interruptibly
from optrial.runtime.monitor import Monitor, stream
from optrial.spec.validation import settings_for
from optrial.tables.read import frame_table
from optrial.tables.table import Table, Warn
from optrial.tables.units import id_column, unit_ids
from optrial.variance.check.recheck import recheck_bound, recheck_verdict
from optrial.variance.core.bound.admissibility import decide_admissibility
from optrial.variance.core.bound.classical import accept_bound
from optrial.variance.core.bound.solve import applicable_bounds, find_bound, with_threshold
from optrial.variance.core.covariance.moments import MomentSettings, compute_moments, require_size
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.core.exposure import CustomExposure, Exposure
from optrial.variance.core.interval.estimate import estimate
from optrial.variance.core.interval.rehearsal import rehearse
from optrial.variance.core.randomization import Draws, Randomization, Sampler
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.describe import (
    bound_result,
    estimate_result,
    exposure_table,
    rehearsal_table,
)
from optrial.variance.steps.experiment import (
    contrast_exposure,
    declared_randomization,
    listed_draws,
)
from optrial.variance.steps.objective import (
    bound_weights,
    build_objective,
    guessed_outcomes,
    outcome_pair,
)
from optrial.variance.wording import admissibility_sentence, estimate_sentence, variance_sentences

Declared: TypeAlias = (
    Mapping[str, Any]
    | Assignment
    | pd.DataFrame
    | ArrayLike
    | Callable[[np.random.Generator], ArrayLike]
)

_ANALYSIS_KEYS = ("treatment", "outcome", "missing_outcomes", "diagnostics")


@dataclass(frozen=True, repr=False, eq=False)
class VarianceBound(Displayed):
    """A valid bound: Var(estimate) = θ'Aθ/n² ≤ θ'Bθ/n². Index e·n + i is unit i under exposure e.

    The scalar fields are those of `variance` in result.json.
    """

    matrix: Floats
    """B."""
    covariance: Floats
    """A."""
    probabilities: Floats
    """How likely two potential outcomes are to be observed together."""
    unobservable: Bools
    dominating: Floats | None
    """If B is inadmissible, a valid bound that is never larger."""
    exposures: pd.DataFrame
    """Each unit's index and exposure probabilities."""
    simulation: pd.DataFrame | None
    """With `simulate`: bias, coverage, width and power under each bound."""
    status: str
    units: int
    objective: float
    lower_bound: float | None
    admissible: bool | None
    removable_slack: float
    covariance_method: str
    simulation_error: float
    precision: dict[str, float]
    seconds: float
    warnings: tuple[str, ...]
    _result: dict[str, Any]
    _parts: tuple[VarianceSpec, Experiment, Moments]

    def _sentences(self) -> list[str]:
        return variance_sentences(self._result)[1:]

    def _table(self) -> pd.DataFrame | None:
        return self.simulation


@dataclass(frozen=True, repr=False, eq=False)
class Admissibility(Displayed):
    admissible: bool | None
    """None if the test ended undecided."""
    removable_slack: float
    """A share of the slack's trace: what `dominating` removes, or else the most that could be."""
    dominating: Floats | None
    warnings: tuple[str, ...]

    def _sentences(self) -> list[str]:
        return [
            "The bound is valid.",
            admissibility_sentence(self.admissible, self.removable_slack),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Effect(Displayed):
    """An estimate. `std_error` and `interval` are None if `variance` came out negative."""

    estimate: float
    std_error: float | None
    interval: tuple[float, float] | None
    level: float
    variance: float
    std_errors: dict[str, float | None]
    """Under each bound that applies."""
    warnings: tuple[str, ...]
    missing_by_arm: dict[str, int] = field(default_factory=dict)
    """How many outcomes are missing among the `treated` and the `control` units."""

    def _sentences(self) -> list[str]:
        return [estimate_sentence(vars(self))]

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(self.std_errors.items(), columns=["bound", "std_error"])


@within_memory("in variance_bound")
def variance_bound(
    units: pd.DataFrame | int,
    randomization: Declared,
    *,
    network: pd.DataFrame | None = None,
    exposure: Callable[[Bools], ArrayLike] | None = None,
    exposures: int = 2,
    estimator: str | Callable[[Bools, Any], ArrayLike] = "hajek",
    bound: str | ArrayLike = "optimized",
    target: ArrayLike | None = None,
    seed: int = 0,
    **settings: Any,
) -> VarianceBound:
    """The tightest valid bound on a linear estimator's variance, tested for admissibility.

    Args:
        units: One unit a row, or just their number.
        randomization: The spec's `randomization` as a dict; the result of `partition` with
            `draws`; a frame of draws (`draw`, `id`, optional `weight`); a 0/1 array with one
            equally likely draw a row; or a function from a NumPy generator to one assignment.
        network: Edges, in columns `source` and `target`, or `from` and `to`.
        exposure: Replaces `contrast`: a function from one assignment to each unit's exposure,
            numbered from 0, with −1 for none.
        exposures: How many exposures that function has.
        estimator: A name, or a function from one assignment and its exposures to weights W,
            for the estimate Σ W_i Y_i / n. NaN marks a draw in which it is undefined.
        bound: A name, or a matrix of your own.
        target: The target matrix W, instead of the one from `model`.
        seed: Fixes any simulation.
        **settings: Other keys of the spec's `variance` section, such as `model` and `objective`.

    Raises:
        InputError: An argument is wrong, or a given bound is invalid.
    """
    named = {"estimator": estimator} if isinstance(estimator, str) else {}
    named |= {"bound": bound if isinstance(bound, str) else "file"}
    named |= {"randomization": dict(randomization)} if isinstance(randomization, Mapping) else {}  # type: ignore[dict-item]
    spec = settings_for(VarianceSpec, "variance_bound", settings | named, _ANALYSIS_KEYS)
    if exposures != 2 and (
        exposure is None or isinstance(estimator, str) or spec.simulate or spec.guesses
    ):
        raise InputError(
            "variance_bound: other than two exposures need functions for `exposure` and"
            " `estimator`."
        )
    monitor = Monitor(spec.time_limit)
    require_size(len(units) if isinstance(units, pd.DataFrame) else units, exposures)
    frame = units if isinstance(units, pd.DataFrame) else pd.DataFrame({"id": range(units)})
    table = frame_table(frame, "units", spec.roles)
    groups = spec.groups if network is None else ()  # edges need ids that name units
    if isinstance(randomization, Assignment) and randomization._by_row and not spec.id:
        groups = ["id"]
    ids = unit_ids(table, id_column(table, spec.id, "id", groups), "id", monitor.warn)
    edges = (
        None
        if network is None
        else frame_table(network, "network", {"source": "id", "target": "id"})
    )
    exposed: Exposure = (
        CustomExposure(exposure, exposures)
        if exposure
        else contrast_exposure(spec, table, ids, edges, monitor.warn)
    )
    covariates = covariate_matrix(spec.model, table, "variance", spec.missing, monitor.warn)[
        0
    ].values
    design = _randomization(spec, randomization, table, ids, monitor.warn)
    balanced = randomization._balanced if isinstance(randomization, Assignment) else None
    experiment = Experiment(ids, design, exposed, estimator, covariates, balanced)

    def solve() -> tuple[dict[str, Any], dict[str, Any]]:
        how = MomentSettings(spec.simulation_draws, spec.unreachable == "drop", spec.allow_bias)
        moments = compute_moments(experiment, how, stream(seed, "moments"), monitor)
        moments, size = with_threshold(moments, spec.min_probability, ids), len(moments.joint)
        aim, guesses = (
            None if target is None else _square(target, "target", size),
            guessed_outcomes(spec, table, monitor.warn),
        )
        objective = build_objective(spec, covariates, moments.kept, exposures, guesses, aim)
        given = _square(bound, "bound", size) if spec.bound == "file" else None
        weights = bound_weights(spec, table, monitor.warn)
        names = [ids[unit] for unit in moments.kept]
        matrix, claim = find_bound(
            moments, names, spec.bound, objective, spec.solver, monitor, weights, given
        )
        monitor.time_limit = monitor.seconds + spec.time_limit
        verdict = decide_admissibility(
            moments.covariance, matrix, moments.unobservable, claim.hint, monitor
        )
        with monitor.paused():
            recheck_bound(moments, matrix, claim, verdict)
        result, simulation = (
            bound_result(experiment, moments, matrix, claim, verdict, monitor),
            None,
        )
        if spec.simulate:
            potential = outcome_pair(spec.simulate.outcomes, table, "simulate", monitor.warn)
            rows = rehearse(
                experiment,
                moments,
                applicable_bounds(moments, claim.kind, matrix),
                potential,
                draws=spec.simulate.draws,
                assisted=spec.variance_estimator == "assisted",
                level=spec.level,
                rng=stream(seed, "simulate"),
                monitor=monitor,
            )
            simulation = rehearsal_table(rows)
        return result, {
            "matrix": matrix,
            "covariance": moments.covariance,
            "probabilities": moments.joint,
            "unobservable": moments.unobservable,
            "dominating": verdict.dominating,
            "exposures": exposure_table(ids, moments),
            "simulation": simulation,
            "_result": result,
            "_parts": (spec, experiment, moments),
        }

    result, extra = run_interruptibly(solve, monitor.stop)
    return from_result(VarianceBound, result, monitor, **extra)


def _randomization(
    spec: VarianceSpec, given: Any, table: Table, ids: list[str], warn: Warn
) -> Randomization:
    if spec.randomization and spec.randomization.kind != "draws":
        return declared_randomization(spec.randomization, table, warn)
    if isinstance(given, Assignment):
        if given.draws is None:
            raise InputError("This assignment was not randomized. Call `partition` with `draws`.")
        if given.diagnostics["id"].tolist() != ids:
            raise InputError("`units` and `id` must be those that `partition` assigned, in order.")
        given = given.draws
    if isinstance(given, pd.DataFrame):
        return listed_draws(
            frame_table(given, "randomization", {"id": "id", "draw": "id"}), ids, warn
        )
    if callable(given):
        return Sampler(given, len(ids))
    draws = np.asarray(given)
    if draws.ndim != 2 or draws.shape[1] != len(ids) or not np.isin(draws, (0, 1)).all():
        raise InputError(f"Give draws as a frame, or as a 0/1 array with {len(ids)} columns.")
    return Draws(draws == 1, np.full(len(draws), 1 / len(draws)))


def _square(given: ArrayLike, name: str, size: int | None = None) -> Floats:
    try:
        matrix = np.array(given, dtype=float, ndmin=2)
    except ValueError:
        matrix = np.full((1, 1), np.nan)
    size = size or len(matrix)
    shaped = matrix.shape == (size, size) and np.isfinite(matrix).all()
    if not shaped or np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
        raise InputError(f"`{name}` must be a symmetric {size} × {size} matrix of finite numbers.")
    return np.asarray((matrix + matrix.T) / 2)


@within_memory("in check_admissibility")
def check_admissibility(
    bound: ArrayLike, covariance: ArrayLike, unobservable: ArrayLike, *, time_limit: float = 600
) -> Admissibility:
    """Whether some valid bound is never larger than `bound`, and sometimes smaller.

    Args:
        bound: B.
        covariance: A.
        unobservable: A boolean matrix, true for the pairs that are never observed together.
        time_limit: Seconds, after which the answer may be None.

    Raises:
        InputError: B is not a valid bound. The message gives the pair or the direction.
    """
    monitor, matrix = Monitor(time_limit), _square(covariance, "covariance")
    hidden = _square(unobservable, "unobservable", len(matrix)) != 0
    if hidden.diagonal().any():
        raise InputError("`unobservable` marks a diagonal entry, so no valid bound exists.")
    valid = accept_bound(
        matrix, _square(bound, "bound", len(matrix)), hidden, "index {}".format, monitor.warn
    )
    verdict = run_interruptibly(
        lambda: decide_admissibility(matrix, valid, hidden, None, monitor), monitor.stop
    )
    recheck_verdict(matrix, valid, hidden, verdict)
    return from_result(
        Admissibility, vars(verdict), monitor, removable_slack=verdict.removable_slack
    )


@within_memory("in estimate_effect")
def estimate_effect(
    bound: VarianceBound, treatment: ArrayLike, outcome: ArrayLike, **settings: Any
) -> Effect:
    """The estimate, its standard error under `bound`, and a confidence interval.

    Args:
        bound: From `variance_bound`, which also fixes the design and the estimator.
        treatment: What each unit really got, in the units' order: 0/1, true/false or yes/no.
        outcome: Each unit's outcome, in the same order; NaN where missing.
        **settings: `level`, `variance_estimator` or `missing_outcomes`, as in the spec.

    Raises:
        InputError: The design cannot have produced `treatment`, or outcomes are missing.
    """
    declared, experiment, moments = bound._parts
    if extra := settings.keys() - {"level", "variance_estimator", "missing_outcomes"}:
        raise InputError(f"estimate_effect: `{min(extra)}` is not one of its settings.")
    kept = {"level": declared.level, "variance_estimator": declared.variance_estimator}
    spec, monitor = settings_for(VarianceSpec, "estimate_effect", kept | settings, ()), Monitor()
    columns = {"treatment": np.asarray(treatment), "outcome": np.asarray(outcome)}
    if any(column.shape != (len(experiment.ids),) for column in columns.values()):
        raise InputError(
            f"`treatment` and `outcome` must each have {len(experiment.ids)} values, one a unit."
        )
    table = frame_table(pd.DataFrame(columns), "the observations", {})
    found = estimate(
        experiment,
        moments,
        applicable_bounds(moments, bound._result["bound"], bound.matrix),
        table.arms("treatment", "treatment") == 1,
        table.numbers("outcome", "outcome", monitor.warn, complete=False),
        assisted=spec.variance_estimator == "assisted",
        drop_missing=spec.missing_outcomes == "drop",
        level=spec.level,
        monitor=monitor,
    )
    return from_result(Effect, estimate_result(found), monitor, interval=found.interval)
