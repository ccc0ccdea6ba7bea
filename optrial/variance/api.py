"""`variance_bound`, `check_admissibility` and `estimate_effect`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optrial.errors import InputError
from optrial.exposure.mapping import CustomExposure
from optrial.numerics.linalg import Bools
from optrial.report.display import from_result
from optrial.report.words import caution_reasons
from optrial.runtime.in_memory import Steps
from optrial.spec.keywords import public, settings_for
from optrial.tables.read import frame_table
from optrial.tables.units import Assigned
from optrial.variance.answers import Admissibility, Effect, VarianceBound
from optrial.variance.arguments import (
    enrolled_units,
    given_randomization,
    observed_in,
    square,
    treatment_columns,
    warn_if_reordered,
    with_control,
    with_treatment,
)
from optrial.variance.check.recheck import recheck_admissibility
from optrial.variance.core.bounds.dense.classical import accept_bound
from optrial.variance.estimators import EstimatorName
from optrial.variance.in_memory import BoundRequest
from optrial.variance.spec import (
    COMPANIONS,
    BoundName,
    ConvexSolver,
    Measure,
    VarianceEstimator,
    VarianceSpec,
)
from optrial.variance.steps.arms import TreatmentColumn
from optrial.variance.steps.bound import assess_admissibility
from optrial.variance.steps.data_checks import check_declared_design
from optrial.variance.steps.declare import analysed_units, declare, prepare_model, with_model
from optrial.variance.steps.effects import AnalysisSettings, analyse
from optrial.variance.steps.heterogeneity import prepare_heterogeneity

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
    where: str | None = None,
    treatment: ArrayLike | None = None,
    control: str | None = None,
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
        where: Picks the rows that were in the experiment.
        treatment: Each unit's arm, or the column that has it; for a factorial, a frame or a list
            of columns. It is needed here only to take counts as observed, or to name the arms.
        control: The label of the arm with which each other is compared.
        directed: If true, a unit's neighbours are the targets of its edges.
        contrast: Two exclusive exposures, from `z`, `treated_neighbors`, `neighbors` and columns.
        model: Covariates for the estimator, the target and the assisted variance estimate.
        missing: For missing covariates: `indicate` fills in the mean and adds an indicator.
        unreachable: `drop` restricts the estimand to the units that can receive both exposures.
        allow_bias: Permits an unweighted estimator although probabilities differ between units.
        simulation_draws: For a covariance that has no closed form and cannot be enumerated.
        min_probability: Pairs observed less often than this count as unobservable.
        bound_weights: For `aronow_samii`: expressions for each outcome's guessed mean square.
        objective: The weight of each term. Default: {"target": 1, "frobenius": 0.05},
            or for a large problem a structured bound of least trace.
        sigma: The target gets σ²I added, so that no direction is ignored.
        guesses: Pairs of expressions for guessed outcomes, which then make the target.
        solver: `auto` uses the built-in solvers where they apply; a name forces CVXPY.
        time_limit: Seconds for the bound, and again for each further solve.
        variance_estimator: For `simulate`, and the default of `estimate_effect`.
        level: The confidence level, likewise.
        simulate: As in {"outcomes": ["x + 1", "x"], "draws": 2000}: a simulation on guesses.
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
        "treatment": None,
    }
    spec = settings_for(VarianceSpec, "variance_bound", given)
    steps = Steps()
    named = exposure is None or isinstance(estimator, str)
    if exposures != 2 and (named or spec.simulate or spec.guesses):
        raise InputError(
            "variance_bound: other than two exposures need functions for `exposure` and"
            " `estimator`."
        )
    if isinstance(units, pd.DataFrame) and (columns := treatment_columns(treatment, len(units))):
        spec = spec.model_copy(update={"treatment": columns})
    table, enrolment = enrolled_units(units, spec, randomization, network is not None, steps.warn)
    rows = analysed_units(table, enrolment)
    received = None
    if treatment is not None:
        aligned, columns = with_treatment(rows, treatment, control is not None, enrolment.present)
        received = TreatmentColumn(columns, aligned=aligned)
    ends = {"source": "id", "target": "id"}
    edges = None if network is None else frame_table(network, "network", ends)
    design = given_randomization(spec, randomization, enrolment)
    custom = CustomExposure(exposure, exposures) if exposure else None
    experiment = declare(spec, table, enrolment, edges, design, steps.warn, custom, received)[0]
    covariates = prepare_model(spec, table, enrolment, steps.warn)
    experiment = with_model(replace(experiment, estimator=estimator), covariates)
    index = units.index if isinstance(units, pd.DataFrame) else None
    warn_if_reordered(index, steps.warn, treatment=treatment)
    problem = BoundRequest(
        spec=spec,
        experiment=experiment,
        model=covariates,
        units=rows,
        present=enrolment.present,
        index=index,
        seed=seed,
        bound=bound,
        target=target,
    )
    return problem.solved(steps)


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
    steps = Steps()
    matrix = square(covariance, "covariance")
    hidden = square(unobservable, "unobservable", len(matrix)) != 0
    if hidden.diagonal().any():
        raise InputError("`unobservable` marks a diagonal entry, so no valid bound exists.")
    given = square(bound, "bound", len(matrix))
    valid = accept_bound(matrix, given, hidden, "index {}".format, steps.warn)
    verdict = steps.solve(assess_admissibility, matrix, valid, hidden, None, time_limit)
    recheck_admissibility(matrix, valid, hidden, verdict)
    return from_result(Admissibility, vars(verdict), steps, removable_slack=verdict.removable_slack)


@public(VarianceSpec)
def estimate_effect(
    bound: VarianceBound,
    treatment: ArrayLike,
    outcome: ArrayLike | pd.DataFrame,
    *,
    level: float | None = None,
    variance_estimator: VarianceEstimator | None = None,
    missing_outcomes: Literal["error", "drop"] = "error",
    control: str | None = None,
    by: str | Sequence[str] | None = None,
    effect_model: str | None = None,
    measure: Measure | Sequence[Measure] = "difference",
    per: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    received: ArrayLike | None = None,
    event: ArrayLike | None = None,
    horizon: float | None = None,
    comparisons: Mapping[str, Mapping[str, float]] | None = None,
    planned_units: int | None = None,
    planned_events: int | None = None,
    randomization_test: bool = True,
) -> Effect:
    """The estimate, its standard error under `bound`, and a confidence interval.

    Args:
        bound: From `variance_bound`, which also fixes the design and the estimator.
        treatment: What each unit really got, in the units' order: 0/1, true/false, yes/no or the
            arms' names; or the column of `units` that has it. For a factorial, a frame or a list
            of columns. Units that were left out may be included or not.
        outcome: Each unit's outcome, in the same order: a number or yes/no; NaN where missing. Or
            a frame of several outcomes, or columns of `units`, or expressions in those.
        level: The confidence level. Default: that of `bound`.
        variance_estimator: `horvitz_thompson` is exactly unbiased for the bound, but can be very
            noisy. Default: that of `bound`.
        missing_outcomes: `drop` estimates the effect among the units that have an outcome.
        control: The label of the untreated, if `treatment` has two labels that `bound` lacks.
        by: Columns of `units`, within each of whose values the effects are also estimated.
        effect_model: Also estimates the least-squares fit of the effects on these covariates.
        measure: How the arms' means are compared: one measure, or several.
        per: An arm's mean is then its total outcome over its total of this. Like the next three,
            it is a value for each unit, a column or an expression.
        weights: Survey weights, for the effect in the population that they stand for.
        received: Who took the treatment. It adds the effect among compliers.
        event: The outcome is then a time, censored where this is false.
        horizon: With `event`: also compares survival at this time, and the mean time up to it.
        comparisons: Further contrasts, as in {"any": {"letter": 0.5, "visit": 0.5, "usual": -1}}.
        planned_units: Intervals then hold at every look up to so many outcomes, all at once.
        planned_events: The same with `event`, up to so many events.
        randomization_test: Whether `effects` gets `p_randomization`, which takes time.

    Raises:
        InputError: The design cannot have produced `treatment`, or outcomes are missing.
    """
    given = locals() | {
        "level": bound._spec.level if level is None else level,
        "variance_estimator": variance_estimator or bound._spec.variance_estimator,
        "missing": bound._spec.missing,
    }
    companions = {key: given[key] for key in COMPANIONS if given[key] is not None}
    given |= dict.fromkeys(["bound", "treatment", "outcome"]) | {key: key for key in companions}
    spec = settings_for(VarianceSpec, "estimate_effect", given)
    steps = Steps()
    if spec.variance_estimator != "assisted" and bound.form != "dense":
        bound = bound._dense()  # the paper's estimate is of the paper's bound
    units = bound._units
    present = bound._present
    plans = bound._plans
    warn_if_reordered(bound._index, steps.warn, treatment=treatment, outcome=outcome, **companions)
    if spec.control is not None:
        plans = with_control(plans, units, treatment, spec.control, present, steps.warn)
    experiment = plans[0].experiment
    observed = observed_in(
        units, treatment, outcome, companions, experiment.arms, present, steps.warn
    )
    settings = AnalysisSettings(
        variance_estimator=spec.variance_estimator,
        missing_outcomes=spec.missing_outcomes,
        level=spec.level,
        measures=spec.measure,
        horizon=spec.horizon,
        comparisons=spec.comparisons or {},
        planned=spec.planned_units or spec.planned_events,
        randomization_test=spec.randomization_test,
    )
    heterogeneity = prepare_heterogeneity(spec, units, steps.warn)
    effects = steps.run(analyse, plans, observed, heterogeneity, settings, bound._levels)
    check_declared_design(experiment, units, observed.arms, observed.columns([units]), steps.warn)
    result = effects.result
    found = next(row.found for row in effects.rows if row.found).interval
    return from_result(
        Effect,
        result,
        steps,
        interval=None if np.isnan(found.low) else (found.low, found.high),
        variance=np.nan if result["variance"] is None else result["variance"],
        cautions=tuple(caution_reasons(result | {"cautions": bound.cautions})),
        participants=pd.DataFrame(effects.participants),
        survival=effects.survival,
        _result=result,
        _tabulate=partial(effects.table, bound._seed),
    )
