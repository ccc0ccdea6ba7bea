"""`partition`, the Python function that assigns units to arms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from optrial.assign.spec import Aim, AssignMethod, AssignSpec, RelaxationName
from optrial.assign.steps.describe import draws_table
from optrial.assign.steps.factorial import with_treatments
from optrial.assign.steps.power import power_analysis
from optrial.assign.steps.prepare import enrolment_of, prepare_assignment
from optrial.assign.steps.search import bound, draw, search
from optrial.assign.steps.seed import Seed
from optrial.assign.steps.verify import verify
from optrial.assign.wording import assign_sentences
from optrial.errors import InputError
from optrial.numerics.linalg import Arms, Bools
from optrial.report.display import Displayed, from_result
from optrial.report.words import caution_sentences
from optrial.runtime.in_memory import Steps
from optrial.spec.base import MipSolver
from optrial.spec.keywords import public, settings_for
from optrial.tables.arrays import as_frame
from optrial.tables.read import frame_table
from optrial.tables.table import Table
from optrial.tables.units import Enrolment


@dataclass(frozen=True, repr=False, eq=False)
class Assignment(Displayed):
    """An assignment. The scalar fields are those of `assign` in result.json."""

    table: pd.DataFrame
    """Every unit, with `treated` or `arm`, a column for each treatment of a `factorial`, and
    `probability` if there are draws."""
    treated: Bools
    """One value a unit, in order; False for the control, and for units that were left out."""
    draws: pd.DataFrame | None
    """The randomized design: `draw`, and the `id` and any `arm` of each unit that it treats."""
    diagnostics: pd.DataFrame
    """Each unit's leverage, and the predictive variance of its treatment effect."""
    forecast: pd.DataFrame | None
    """With draws, for each guess in `planning`: the smallest detectable effect, and how many
    plainly randomized units would do as well."""
    status: str
    value: float
    bound: float
    gap: float
    efficiency: float
    bound_source: str
    bounds: dict[str, float]
    method: str
    seconds: float
    warnings: tuple[str, ...]
    _result: dict[str, Any]
    _enrolment: Enrolment
    _table_of_draws: Arms | None

    def _sentences(self) -> list[str]:
        return caution_sentences(self._result) + assign_sentences(self._result)

    def _table(self) -> pd.DataFrame:
        return self.table


@public(AssignSpec)
def partition(
    units: pd.DataFrame | ArrayLike,
    *,
    seed: int = 0,
    id: str | None = None,
    model: str | None = None,
    where: str | None = None,
    factorial: Mapping[str, Sequence[str | float]] | None = None,
    arms: Sequence[str] | Mapping[str, float] | None = None,
    max_treated: int | None = None,
    treated: int | Mapping[str, int] | None = None,
    treated_share: float | None = None,
    strata: str | Sequence[str] | None = None,
    clusters: str | None = None,
    assigned: str | None = None,
    draws: int = 0,
    aim: Aim = "average",
    planning: Mapping[str, Any] | None = None,
    min_probability: float | None = None,
    missing: Literal["error", "drop", "indicate"] = "error",
    method: AssignMethod = "auto",
    solver: MipSolver = "auto",
    relaxations: Sequence[RelaxationName] | None = None,
    branches: int | None = None,
    time_limit: float | None = None,
) -> Assignment:
    """Split units into treated and untreated so as to maximise log det X₁'X₁ + log det X₀'X₀.

    Args:
        units: One unit a row. Without `model`, an array is the model matrix itself, and a frame
            gets an intercept and main effects.
        seed: Fixes the search and the draws.
        id: The column that names the units. Default: `id`, else the row number from 0.
        model: A formula of the covariates with which the treatment effect may vary.
        where: Picks the rows to assign.
        factorial: As in {"aspirin": ["N", "Y"], "heparin": ["N", "Y"]}: treatments and their
            levels, the control first. Each combination, such as N/Y, is one of the `arms`.
        arms: Named arms of equal size, or each with its relative size. The first is the control.
            With a list of two names, `treated`, `treated_share` and `max_treated` count the second.
        max_treated: A budget on the total.
        treated: The exact number. With `strata`: in each stratum, or by the stratum's name.
        treated_share: The share treated among the units being assigned, also in each stratum.
        strata: The columns within whose values the counts hold.
        clusters: The column whose values are assigned whole. Counts then count clusters.
        assigned: A column with the arm of units already assigned, and empty for the others.
        draws: Above 0, a randomized design of that many balanced assignments.
        aim: `average` gives the units of a stratum the same probability in the draws, and
            `variation` only maximises the value.
        planning: As in {"explained": [0.3], "power": 0.9}: the guesses behind `forecast`.
        min_probability: The least probability of either arm in the draws.
        missing: For missing covariates: `drop` leaves the unit unassigned, and `indicate` fills
            in the mean and adds an indicator.
        method: How to search; `auto` is tabu search, then enumeration if the problem is small.
        solver: For exact pricing and `conic`. `auto` is MOSEK if it is licensed, else SCIP.
        relaxations: The bounds to compute. Default: the first two, up to 3,000 units.
        branches: How often to split the semidefinite bound. Default: 7 up to 300 units.
        time_limit: Seconds for the bounds and the search, at most. Default: until more would
            gain next to nothing, and at most 60. Making the draws takes further time.

    Raises:
        InputError: An argument is wrong, or the model cannot be estimated in both arms.
        NoSolutionError: No assignment was found; InfeasibleError if there provably is none.
    """
    given = locals() | {"units": None}
    frame, every_column = as_frame(units, "units")
    if model is None and (id or clusters or assigned):
        raise InputError("partition: give a `model`, since not every column is a covariate.")
    given["model"] = every_column if model is None else model
    spec = settings_for(AssignSpec, "partition", given)
    return _assignment(spec, frame_table(frame, "units", spec.roles), seed)


def _assignment(spec: AssignSpec, table: Table, seed: int) -> Assignment:
    steps = Steps()
    problem, labels = prepare_assignment(spec, table, {}, steps.warn)
    bounds = steps.solve(bound, spec, problem, seed)
    best = steps.solve(search, spec, problem, bounds, steps.seconds, seed)
    draws = steps.solve(draw, spec, problem, labels, Seed(seed)) if spec.draws else None
    verified = steps.run(verify, table.frame, problem, labels, bounds, best, draws, seed)
    result = verified.result | (steps.run(power_analysis, spec, problem, draws) if draws else {})
    singular = {"value": -math.inf, "gap": math.inf} if result["value"] is None else {}
    assignment = verified.assignment
    if spec.factorial:
        assignment = with_treatments(assignment, list(spec.factorial), steps.warn)
    return from_result(
        Assignment,
        result | singular,
        steps,
        forecast=pd.DataFrame(result["forecast"]) if "forecast" in result else None,
        table=assignment,
        treated=verified.treated,
        draws=draws and draws_table(problem, labels, draws),
        diagnostics=verified.units,
        _result=result,
        _table_of_draws=draws and draws.table[:, problem.group],
        _enrolment=enrolment_of(problem, labels),
    )
