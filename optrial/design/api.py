"""`optimal_design`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from optrial.design.check.recheck import recheck_design
from optrial.design.core.results import Solution
from optrial.design.core.solve import (
    START_SHARE,
    Method,
    bound_covariance,
    find_start,
    formulate,
    refuse_unsupported,
    solve_design,
)
from optrial.design.spec import DesignSpec
from optrial.design.steps.describe import (
    covariance_table,
    design_result,
    design_table,
    point_counts,
)
from optrial.design.steps.prepare import prepare_design
from optrial.design.wording import design_sentences
from optrial.errors import InputError, within_memory
from optrial.numerics.linalg import Ints
from optrial.report.display import Displayed, from_result
from optrial.runtime.interrupt import run_interruptibly
from optrial.runtime.monitor import Monitor, stream
from optrial.spec.validation import settings_for
from optrial.tables.arrays import as_frame
from optrial.tables.read import frame_table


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


@within_memory("in optimal_design")
def optimal_design(
    candidates: pd.DataFrame | ArrayLike | None = None,
    runs: int | None = None,
    *,
    fixed_runs: pd.DataFrame | ArrayLike | None = None,
    seed: int = 0,
    **settings: Any,
) -> Design:
    """The exact design of `runs` runs that minimises a criterion, with a proof or a gap.

    Args:
        candidates: One candidate a row; or None, with `factors`. Without `model`, an array
            holds the regressors themselves, and a frame gets an intercept and main effects.
            An array's columns are called x1, x2, and so on.
        runs: The total, fixed runs included.
        fixed_runs: Runs already made, in the form of `candidates`.
        seed: Fixes the search.
        **settings: Other keys of the spec's `design` section, such as `model` and `criterion`.

    Raises:
        InputError: An argument is wrong, or the model cannot be estimated.
        NoSolutionError: No design was found; InfeasibleError if there provably is none.
    """
    table = fixed = None
    if (candidates is None) == ("factors" not in settings):
        raise InputError("optimal_design: give either `candidates` or `factors`.")
    if candidates is not None:
        frame, model = as_frame(candidates, "candidates")
        table = frame_table(frame, "candidates", {})
        settings = settings if "mean" in settings else {"model": model, **settings}
    if fixed_runs is not None:
        fixed = frame_table(as_frame(fixed_runs, "fixed_runs")[0], "fixed_runs", {})
    barred = ("write_mps", "covariance_bounds", "effect_size")
    spec = settings_for(DesignSpec, "optimal_design", {"runs": runs, **settings}, barred)
    monitor, method = (
        Monitor(spec.time_limit),
        Method.named(spec.method, spec.solver, spec.formulation),
    )
    with monitor.paused():
        setup = prepare_design(spec, table, fixed, monitor.warn)
    problem = setup.problem
    refuse_unsupported(problem, method)

    def search() -> Solution:
        linear, milp = method.name == "milp", None
        start = find_start(problem, stream(seed, "start"), monitor.share(START_SHARE), linear)
        if linear and start.counts is not None and problem.runs:
            bounds = bound_covariance(problem, start.counts, method, monitor.share(0.5))[
                not method.printed
            ]
            milp = formulate(problem, start.counts, method, bounds.low, bounds.high, monitor)
        solution = solve_design(problem, start, method, stream(seed, "design"), monitor, milp)
        with monitor.paused():
            recheck_design(problem, solution, start.approximate)
        return solution

    solution = run_interruptibly(search, monitor.stop)
    return from_result(
        Design,
        design_result(setup, solution),
        monitor,
        table=design_table(setup, solution.counts, monitor.warn),
        counts=point_counts(setup, solution.counts)[: problem.candidates],
        covariance=covariance_table(setup, solution.counts),
    )
