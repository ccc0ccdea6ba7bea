"""`optimal_design`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from optrial.design.spec import CriterionName, DesignMethod, DesignSpec, Family, Formulation
from optrial.design.steps.describe import covariance_table
from optrial.design.steps.judge import judge
from optrial.design.steps.prepare import prepare_design
from optrial.design.steps.search import bound_covariance, check_method, find_start, search
from optrial.design.steps.solvers import convex_solver
from optrial.design.wording import design_sentences
from optrial.errors import InputError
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
    """The runs at each candidate that `where` kept."""
    covariance: pd.DataFrame
    """Σ = M⁻¹, by term."""
    status: str
    value: float
    bound: float
    gap: float
    efficiency: float
    criterion: str
    method: str
    stopped: str
    scope: str | None
    runs: int
    candidates: int
    seconds: float
    warnings: tuple[str, ...]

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
    mean: str | None = None,
    parameters: Mapping[str, float] | ArrayLike | None = None,
    family: Family = "gaussian",
    coded: bool = False,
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
    time_limit: float = 60,
) -> Design:
    """The exact design of `runs` runs that minimises a criterion, with a proof or a gap.

    Args:
        candidates: One candidate a row; or None, with `factors`. Without `model`, an array
            holds the regressors themselves, and a frame gets an intercept and main effects.
            An array's columns are called x1, x2, and so on.
        runs: The total, fixed runs included.
        fixed_runs: Runs already made, in the form of `candidates`.
        seed: Fixes the search.
        factors: A grid: for each factor its levels, or `min`, `max` and optionally `levels`.
        where: Keeps the candidates for which this expression is true.
        model: A linear model's formula, such as "x + I(x**2)".
        mean: A nonlinear mean, instead of `model`. It is linearised at `parameters`.
        parameters: Guessed values, for `mean` or for a binomial or Poisson `model`.
        family: The response's distribution.
        coded: Scales numeric factors to [-1, 1] before the model.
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
        time_limit: Seconds for the search.

    Raises:
        InputError: An argument is wrong, or the model cannot be estimated.
        NoSolutionError: No design was found; InfeasibleError if there provably is none.
    """
    given, table, fixed = locals() | {"candidates": None, "fixed_runs": None}, None, None
    if (candidates is None) == (factors is None):
        raise InputError("optimal_design: give either `candidates` or `factors`.")
    if candidates is not None:
        frame, every_column = as_frame(candidates, "candidates")
        table = frame_table(frame, "candidates", {})
        given |= {"model": every_column} if model is None and mean is None else {}
    if fixed_runs is not None:
        fixed = frame_table(as_frame(fixed_runs, "fixed_runs")[0], "fixed_runs", {})
    return _design(settings_for(DesignSpec, "optimal_design", given), table, fixed, seed)


def _design(spec: DesignSpec, table: Table | None, fixed: Table | None, seed: int) -> Design:
    steps, limit, bounded = Steps(), spec.time_limit, None
    setup = prepare_design(spec, table, fixed, steps.warn)
    problem = setup.problem
    check_method(problem, spec.method, spec.solver)
    start = steps.solve(find_start, problem, spec.bounds_covariance, limit, seed)
    if spec.bounds_covariance:
        left = limit - steps.seconds
        bounded = steps.solve(bound_covariance, problem, start, convex_solver(spec), left)
    intervals = bounded.intervals if bounded else None
    solution, _ = steps.solve(search, spec, problem, start, intervals, steps.seconds, seed)
    judged = steps.run(judge, setup, start, solution)
    return from_result(
        Design,
        judged.result,
        steps,
        table=judged.table,
        counts=judged.counts[: problem.candidates],
        covariance=covariance_table(setup, solution.counts),
    )
