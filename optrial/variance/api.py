"""`variance_bound`, `check_admissibility` and `estimate_effect`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optrial.errors import InputError
from optrial.numerics.linalg import Bools
from optrial.report.display import from_result
from optrial.runtime.in_memory import Steps
from optrial.spec.keywords import public, settings_for
from optrial.tables.read import frame_table
from optrial.tables.units import Assigned
from optrial.variance.answers import Admissibility, Effect, VarianceBound
from optrial.variance.arguments import enrolled_units, observed_columns, own_randomization, square
from optrial.variance.check.recheck import recheck_verdict
from optrial.variance.core.bound.classical import accept_bound
from optrial.variance.core.covariance.moments import require_size
from optrial.variance.core.exposure import CustomExposure
from optrial.variance.core.interval.plan import DensePlan
from optrial.variance.estimators import EstimatorName
from optrial.variance.spec import BoundName, ConvexSolver, VarianceEstimator, VarianceSpec
from optrial.variance.steps import analyse
from optrial.variance.steps.bound import choose_bound, decide, find_moments, linearised_bound
from optrial.variance.steps.declare import analysed_units, declare, prepare_model, with_model
from optrial.variance.steps.describe import exposure_table
from optrial.variance.steps.judge import judge

Declared: TypeAlias = (
    Mapping[str, Any]
    | Assigned
    | pd.DataFrame
    | ArrayLike
    | Callable[[np.random.Generator], ArrayLike]
)


@public(VarianceSpec)
def variance_bound(
    units: pd.DataFrame | int,
    randomization: Declared,
    *,
    network: pd.DataFrame | None = None,
    exposure: Callable[[Bools], ArrayLike] | None = None,
    exposures: int = 2,
    estimator: EstimatorName | Callable[[Bools, Any], ArrayLike] = "hajek",
    bound: BoundName | ArrayLike = "optimized",
    target: ArrayLike | None = None,
    seed: int = 0,
    id: str | None = None,
    directed: bool = False,
    contrast: Sequence[str] = ("z == 1", "z == 0"),
    model: str = "1",
    missing: Literal["error", "indicate"] = "error",
    unreachable: Literal["error", "drop"] = "error",
    allow_bias: bool = False,
    simulation_draws: int = 20_000,
    min_probability: float = 0.0,
    bound_weights: Sequence[str] | None = None,
    objective: Mapping[str, Any] | None = None,
    sigma: float = 1.0,
    guesses: Sequence[Sequence[str]] | None = None,
    solver: ConvexSolver = "auto",
    time_limit: float = 600,
    variance_estimator: VarianceEstimator = "assisted",
    level: float = 0.95,
    simulate: Mapping[str, Any] | None = None,
    planning: Mapping[str, Any] | None = None,
) -> VarianceBound:
    """The valid bound on a linear estimator's variance that minimises an objective, tested for
    admissibility.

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
        id: The column that names the units. Default: that of `partition`, `id`, or the row number.
        directed: If true, a unit's neighbours are the targets of its edges.
        contrast: Two exclusive exposures, from `z`, `treated_neighbors`, `neighbors` and columns.
        model: Covariates for the estimator, the target and the assisted variance estimate.
        missing: For missing covariates: `indicate` fills in the mean and adds an indicator.
        unreachable: `drop` restricts the estimand to the units that can receive both exposures.
        allow_bias: Permits an unweighted estimator although probabilities differ between units.
        simulation_draws: For a covariance that has no closed form and cannot be enumerated.
        min_probability: Pairs observed less often than this count as unobservable.
        bound_weights: For `aronow_samii`: expressions for each outcome's guessed mean square.
        objective: The weight of each term. Default: {"target": 1, "frobenius": 0.05}.
        sigma: The target gets σ²I added, so that no direction is ignored.
        guesses: Pairs of expressions for guessed outcomes, which then make the target.
        solver: `auto` uses the built-in solvers where they apply; a name forces CVXPY.
        time_limit: Seconds for the bound, and again for each further solve.
        variance_estimator: For `simulate`, and the default of `estimate_effect`.
        level: The confidence level, likewise.
        simulate: As in {"outcomes": ["x + 1", "x"], "draws": 2000}: a rehearsal on guesses.
        planning: As in {"explained": [0.3], "power": 0.9}: the guesses behind `forecast`.

    Raises:
        InputError: An argument is wrong, or a given bound is invalid.
    """
    given = locals() | {
        "units": None,
        "network": None,
        "estimator": estimator if isinstance(estimator, str) else None,
        "bound": bound if isinstance(bound, str) else "file",
        "randomization": dict(randomization) if isinstance(randomization, Mapping) else None,
    }
    spec, steps = settings_for(VarianceSpec, "variance_bound", given), Steps()
    named = exposure is None or isinstance(estimator, str)
    if exposures != 2 and (named or spec.simulate or spec.guesses):
        raise InputError(
            "variance_bound: other than two exposures need functions for `exposure` and"
            " `estimator`."
        )
    require_size(len(units) if isinstance(units, pd.DataFrame) else units, exposures)
    table, enrolment = enrolled_units(units, spec, randomization, steps.warn)
    rows = analysed_units(table, enrolment)
    ends = {"source": "id", "target": "id"}
    edges = None if network is None else frame_table(network, "network", ends)
    design = own_randomization(spec, randomization, len(rows))
    own = CustomExposure(exposure, exposures) if exposure else None
    experiment = declare(spec, table, enrolment, edges, design, steps.warn, own)[0]
    covariates = prepare_model(spec, table, enrolment, steps.warn)
    experiment = with_model(replace(experiment, estimator=estimator), covariates)

    moments = steps.solve(find_moments, spec, experiment, seed)
    size, ids = len(moments.joint), [experiment.ids[unit] for unit in moments.kept]
    supplied = square(bound, "bound", size) if spec.bound == "file" else None
    aim = None if target is None else square(target, "target", size)
    matrix, claim = steps.solve(choose_bound, spec, moments, ids, covariates, supplied, aim)
    hidden = moments.unobservable
    verdict = steps.solve(decide, moments.covariance, matrix, hidden, claim.hint, spec.time_limit)
    result = steps.run(judge, experiment, moments, matrix, claim, verdict)
    aimed = spec.aimed or aim is not None
    linear = steps.solve(linearised_bound, spec, experiment, moments, covariates, aim, aimed)
    plan = DensePlan(experiment, moments, claim.kind, matrix, aimed, linear)
    result |= steps.run(analyse.appraise, spec, plan, True)
    rehearsal = steps.run(analyse.simulate, spec, plan, rows, seed) if spec.simulate else None
    if rehearsal is not None:
        result["simulation"] = rehearsal.to_dict("records")
    return from_result(
        VarianceBound,
        result,
        steps,
        matrix=matrix,
        covariance=moments.covariance,
        probabilities=moments.joint,
        unobservable=hidden,
        dominating=verdict.dominating,
        exposures=exposure_table(experiment.ids, moments),
        simulation=rehearsal,
        forecast=pd.DataFrame(result.get("forecast")),
        cautions=tuple(result["cautions"]),
        _result=result,
        _spec=spec,
        _plan=plan,
        _present=enrolment.present if enrolment else np.ones(len(table), dtype=bool),
    )


@public(VarianceSpec)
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
    steps, matrix = Steps(), square(covariance, "covariance")
    hidden = square(unobservable, "unobservable", len(matrix)) != 0
    if hidden.diagonal().any():
        raise InputError("`unobservable` marks a diagonal entry, so no valid bound exists.")
    given = square(bound, "bound", len(matrix))
    valid = accept_bound(matrix, given, hidden, "index {}".format, steps.warn)
    verdict = steps.solve(decide, matrix, valid, hidden, None, time_limit)
    recheck_verdict(matrix, valid, hidden, verdict)
    return from_result(Admissibility, vars(verdict), steps, removable_slack=verdict.removable_slack)


@public(VarianceSpec)
def estimate_effect(
    bound: VarianceBound,
    treatment: ArrayLike,
    outcome: ArrayLike,
    *,
    level: float | None = None,
    variance_estimator: VarianceEstimator | None = None,
    missing_outcomes: Literal["error", "drop"] = "error",
) -> Effect:
    """The estimate, its standard error under `bound`, and a confidence interval.

    Args:
        bound: From `variance_bound`, which also fixes the design and the estimator.
        treatment: What each unit really got, in the units' order: 0/1, true/false or yes/no.
            Units that `partition` dropped may be included or left out.
        outcome: Each unit's outcome, in the same order: a number or yes/no; NaN where missing.
        level: The confidence level. Default: that of `bound`.
        variance_estimator: `horvitz_thompson` is exactly unbiased for the bound, but can be very
            noisy. Default: that of `bound`.
        missing_outcomes: `drop` estimates the effect among the units that have an outcome.

    Raises:
        InputError: The design cannot have produced `treatment`, or outcomes are missing.
    """
    given = {
        "level": bound._spec.level if level is None else level,
        "variance_estimator": variance_estimator or bound._spec.variance_estimator,
        "missing_outcomes": missing_outcomes,
    }
    spec, steps = settings_for(VarianceSpec, "estimate_effect", given), Steps()
    treated, outcomes = observed_columns(treatment, outcome, bound._present, steps.warn)
    settings = spec.variance_estimator, spec.missing_outcomes, spec.level
    result = steps.run(analyse.analyse, bound._plan, treated, outcomes, *settings)
    return from_result(
        Effect,
        result,
        steps,
        interval=result["interval"] and tuple(result["interval"]),
        variance=np.nan if result["variance"] is None else result["variance"],
        cautions=bound.cautions,
    )
