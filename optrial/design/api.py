"""`optimal_design`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from optrial.design.core.criteria import CriterionName
from optrial.design.core.proof import RefutedError
from optrial.design.spec import Coding, DesignMethod, DesignSpec, Formulation
from optrial.design.steps.build.prepare import prepare_design
from optrial.design.steps.describe.figures import covariance_table, figures_and_tables
from optrial.design.steps.describe.findings import findings
from optrial.design.steps.describe.power import powers
from optrial.design.steps.describe.runs import candidate_counts
from optrial.design.steps.solve.fewest import fewest_runs
from optrial.design.steps.solve.infeasible import refuse_design
from optrial.design.steps.solve.search import solve_in_memory
from optrial.design.steps.solve.verify import verify_design
from optrial.design.wording import design_sentences
from optrial.errors import InputError
from optrial.models.families import FamilyName
from optrial.numerics.linalg import Ints
from optrial.report.display import Displayed, from_result
from optrial.runtime.in_memory import Steps
from optrial.spec.base import MipSolver
from optrial.spec.keywords import public, settings_for
from optrial.tables.arrays import as_frame
from optrial.tables.read import frame_table
from optrial.tables.table import Table


@dataclass(frozen=True, repr=False, eq=False)
class Design(Displayed):
    """An exact design. The scalar fields are those of `design` in result.json."""

    table: pd.DataFrame
    """The chosen points, fixed runs included, with their `count`."""
    counts: Ints
    """The runs at each candidate that `where` kept. For continuous factors and for grids too large
    to list, the runs at each row of `table`."""
    covariance: pd.DataFrame
    """Σ = M⁻¹, by term."""
    status: str
    value: float
    bound: float | None
    gap: float | None
    efficiency: float | None
    criterion: str
    method: str
    stopped: str
    scope: str | None
    runs: int
    candidates: int
    seconds: float
    warnings: tuple[str, ...]
    listed: bool = True
    blocks: list[int] | None = None
    mean_prediction_variance: float | None = None
    pure_error_df: int | None = None
    lack_of_fit_df: int | None = None
    aliases: pd.DataFrame | None = None
    """As in aliases.csv."""
    new_runs: int | None = None
    least_power: float | None = None
    power: pd.DataFrame | None = None
    """As in power.csv."""
    prior: dict[str, Any] | None = None
    fit: dict[str, Any] | None = None
    coefficients: pd.DataFrame | None = None
    """As in fit.csv."""
    proof: str | None = None
    anova: pd.DataFrame | None = None
    """As in anova.csv. The next two are as in the files of their names."""
    fit_summary: pd.DataFrame | None = None
    best: pd.DataFrame | None = None
    proof_seconds: float | None = None

    def _sentences(self) -> list[str]:
        return design_sentences(vars(self))

    def _table(self) -> pd.DataFrame:
        return self.table


@public(DesignSpec)
def optimal_design(
    candidates: pd.DataFrame | ArrayLike | None = None,
    runs: int | None = None,
    *,
    fixed_runs: pd.DataFrame | ArrayLike | None = None,
    seed: int = 0,
    factors: Mapping[str, Sequence[float | str] | Mapping[str, Any]] | None = None,
    where: str | None = None,
    model: str | None = None,
    mean: str | Sequence[str] | None = None,
    parameters: Mapping[str, float | Mapping[str, float]] | ArrayLike | None = None,
    family: FamilyName = "gaussian",
    coded: bool = False,
    coding: Coding = "reference",
    blocks: Mapping[str, Any] | None = None,
    hard_to_change: str | Sequence[str] | None = None,
    criterion: CriterionName = "D",
    contrasts: Mapping[str, float] | Sequence[Any] | ArrayLike | None = None,
    weights: str | None = None,
    max_replicates: int | None = None,
    constraints: Sequence[Mapping[str, Any]] = (),
    limits: Sequence[Mapping[str, Any]] = (),
    max_abs_covariance: float | None = None,
    covariance_constraints: Sequence[Mapping[str, Any]] = (),
    method: DesignMethod = "auto",
    solver: MipSolver = "auto",
    formulation: Formulation = "strengthened",
    effect_size: float | None = None,
    difference: float | None = None,
    alpha: float = 0.05,
    power: float | None = None,
    response: str | Sequence[str] | None = None,
    trials: int | str | None = None,
    reduce: Literal["backward"] | None = None,
    plan_for: Literal["full", "reduced"] = "full",
    goal: Literal["max", "min"] | float | Mapping[str, Mapping[str, float]] = "max",
    batch: int | None = None,
    time_limit: float | None = None,
) -> Design:
    """The exact design of `runs` runs that minimises a criterion, with a proof or a gap.

    Args:
        candidates: One candidate a row; or None, with `factors`. Without `model`, an array
            holds the regressors themselves, and a frame gets an intercept and main effects.
            An array's columns are called x1, x2, and so on.
        runs: The total, fixed runs included.
        fixed_runs: Runs already made, in the form of `candidates`.
        seed: Fixes the search.
        factors: For each its levels, or `min`, `max` and optionally `levels` or `step`.
        where: Keeps the candidates for which this expression is true.
        model: A linear model's formula, such as "x + I(x**2)".
        mean: A nonlinear mean, instead of `model`. It is linearised at `parameters`. A list stands
            for several responses a run.
        parameters: For `mean`, or for a binomial or Poisson `model`: guessed values, or priors such
            as {"min": 1, "max": 2} and {"mean": 5, "sd": 1}.
        family: The response's distribution.
        coded: Scales numeric factors to [-1, 1] before the model.
        coding: Categories as 0/1 columns against their first level, or as orthogonal contrasts.
        blocks: As in {"count": 4} or {"sizes": [4, 3], "variance_ratio": 2}; or with "fixed": True.
        hard_to_change: Factors that stay the same within each block.
        criterion: What is minimised.
        contrasts: For c, coefficients by term or in order. For minimax, a list of blocks of them.
        weights: For I, an expression for each candidate's weight.
        max_replicates: The most runs at one point: 1 for `candidates`, unlimited for `factors`.
        constraints: On the counts, as in {"sum": "cost", "where": "x > 0", "max": 100}.
        limits: Ceilings on other criteria, as in {"criterion": "G", "max": 0.9}.
        max_abs_covariance: A ceiling on every covariance off the diagonal.
        covariance_constraints: As in {"entries": [{"row": "x", "col": "x"}], "max": 0.3}.
        method: How to search; `auto` is branch and bound.
        solver: For `milp` and `misocp`. `auto` is MOSEK if it is licensed, else SCIP.
        formulation: For `milp`: `printed` is the paper's model without cuts.
        effect_size: The coefficient at which a linear model's power is given, in coded units.
            The default is 1.
        difference: In place of `effect_size`: the change to detect between two levels of a factor,
            or between its ends, in error standard deviations.
        alpha: The level of the tests.
        power: Makes the fewest runs, up to `runs`, that give every effect this power.
        response: Columns of `fixed_runs`, or expressions such as "log(y)", to fit the model to. The
            estimates replace the guesses.
        trials: A binomial response then counts the successes of so many: a number or a column.
        reduce: Drops the effects with p-values above `alpha`, one at a time.
        plan_for: The model for which the new runs are chosen.
        goal: What the best predicted setting is best at: the most, the least, or a number. Or
            desirabilities, as in {"y": {"low": 60, "best": 70, "high": 75}}.
        batch: Proposes only so many further runs, counting fixed ones that await their response.
        time_limit: Seconds for the search, which uses them all unless it closes its gap. Without it
            the search stops when more work is unlikely to help, and after 60 at the latest.

    Raises:
        InputError: An argument is wrong, or the model cannot be estimated.
        NoSolutionError: No design was found; InfeasibleError if there provably is none.
    """
    given = locals() | {"candidates": None, "fixed_runs": None}
    table = None
    fixed = None
    if (candidates is None) == (factors is None):
        raise InputError("optimal_design: give either `candidates` or `factors`.")
    if candidates is not None:
        frame, every_column = as_frame(candidates, "candidates")
        table = frame_table(frame, "candidates", {})
        given |= {"model": every_column} if model is None and mean is None else {}
    spec = settings_for(DesignSpec, "optimal_design", given)
    if fixed_runs is not None:
        fixed = frame_table(as_frame(fixed_runs, "fixed_runs")[0], "fixed_runs", spec.column_roles)
    return _design(spec, table, fixed, seed)


def _design(spec: DesignSpec, table: Table | None, fixed: Table | None, seed: int) -> Design:
    steps = Steps()
    if spec.power:
        spec = spec.model_copy(
            update={"runs": steps.run(fewest_runs, spec, table, fixed, spec.seconds, seed)[0]}
        )
    setup = prepare_design(spec, table, fixed, spec.needs_list, steps.warn, spec.planning_alpha)
    patient = spec.time_limit is not None
    timed = spec.model_copy(update={"time_limit": spec.seconds})
    try:
        start, found = solve_in_memory(steps, timed, setup, seed, patient)
    except RefutedError as error:
        refuse_design(setup, str(error), error.proof)
    verified = steps.run(verify_design, setup, start, found)
    runs = verified.runs
    counts = candidate_counts(spec, setup, found)
    power = powers(setup, runs, spec.effect_size, spec.alpha, difference=spec.difference)
    learnt = findings(setup, spec.plain_goal, bool(spec.reduce), spec.alpha, steps.warn)
    figures, tables = figures_and_tables(setup, runs, power, spec.power, learnt, steps.warn)
    return from_result(
        Design,
        verified.result | figures,
        steps,
        table=verified.table,
        counts=verified.table["count"].to_numpy() if counts is None else counts,
        covariance=covariance_table(setup, runs),
        aliases=tables["aliases"],
        power=tables["power"],
        coefficients=tables.get("fit"),
        **{name: tables.get(name) for name in ("anova", "fit_summary", "best")},
    )
