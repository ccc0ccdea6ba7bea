"""`partition`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optrial.assign.check.recheck import recheck_partition
from optrial.assign.core.diagnostics import compare_with_chance
from optrial.assign.core.results import Partition, Randomized
from optrial.assign.core.search.draws import randomize
from optrial.assign.core.solve import BOUND_SHARE, relax, solve_partition
from optrial.assign.spec import AssignSpec
from optrial.assign.steps.describe import (
    assignment_result,
    assignment_table,
    draws_table,
    unit_table,
)
from optrial.assign.steps.prepare import prepare_assignment
from optrial.assign.wording import assign_sentences
from optrial.errors import InputError, within_memory
from optrial.numerics.linalg import Bools, Floats
from optrial.report.display import Displayed, from_result
from optrial.runtime.interrupt import run_interruptibly
from optrial.runtime.monitor import Monitor, stream
from optrial.spec.validation import settings_for
from optrial.tables.arrays import as_frame
from optrial.tables.read import frame_table


@dataclass(frozen=True, repr=False, eq=False)
class Assignment(Displayed):
    """An assignment. The scalar fields are those of `assign` in result.json."""

    table: pd.DataFrame
    """Every unit, with `treated`, and with `probability` if there are draws."""
    treated: Bools
    """One value a unit, in order; False for units dropped for missing values."""
    draws: pd.DataFrame | None
    """The randomized design: `draw`, and the `id` of each unit that it treats."""
    diagnostics: pd.DataFrame
    """Each unit's leverage, and the predictive variance of its treatment effect."""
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
    _balanced: Floats
    _by_row: bool

    def _sentences(self) -> list[str]:
        return assign_sentences(self._result)

    def _table(self) -> pd.DataFrame:
        return self.table


@within_memory("in partition")
def partition(units: pd.DataFrame | ArrayLike, *, seed: int = 0, **settings: Any) -> Assignment:
    """Split units into treated and untreated so as to maximise log det X₁'X₁ + log det X₀'X₀.

    Args:
        units: One unit a row. Without `model`, an array is the model matrix itself, and a frame
            gets an intercept and main effects.
        seed: Fixes the search and the draws.
        **settings: Other keys of the spec's `assign` section, such as `model` and `max_treated`.

    Raises:
        InputError: An argument is wrong, or the model cannot be estimated in both arms.
        NoSolutionError: No assignment was found; InfeasibleError if there provably is none.
    """
    frame, model = as_frame(units, "units")
    if "model" not in settings and settings.keys() & {"id", "clusters", "assigned"}:
        raise InputError("partition: give a `model`, since not every column is a covariate.")
    spec = settings_for(AssignSpec, "partition", {"model": model, **settings}, ("keep_earlier",))
    monitor = Monitor(spec.time_limit)
    with monitor.paused():
        table = frame_table(frame, "units", spec.roles)
        problem, labels = prepare_assignment(spec, table, {}, monitor.warn)

    def search() -> tuple[Partition, Randomized | None]:
        bounds = relax(
            problem,
            spec.relaxations,
            spec.branches,
            stream(seed, "bounds"),
            monitor.share(BOUND_SHARE),
        )
        best = solve_partition(
            problem, bounds, spec.method, spec.solver, stream(seed, "assign"), monitor
        )
        draws = None
        if spec.draws:
            draws = randomize(
                problem, spec.draws, spec.min_probability, stream(seed, "draws"), monitor
            )
        with monitor.paused():
            recheck_partition(problem, best, bounds, draws)
        return best, draws

    best, draws = run_interruptibly(search, monitor.stop)
    found = best if draws is None else draws.realised(problem, best)
    with monitor.paused():
        chance = compare_with_chance(problem, found.treated, found.value, stream(seed, "chance"))
        result, treated = (
            assignment_result(problem, best, draws, chance),
            np.zeros(len(table), dtype=bool),
        )
        treated[labels.present] = found.treated[problem.group]
    return from_result(
        Assignment,
        result,
        monitor,
        table=assignment_table(table.frame, problem, labels, found.treated, draws, monitor.warn),
        treated=treated,
        draws=draws and draws_table(problem, labels, draws),
        diagnostics=unit_table(problem, labels, found.treated, chance),
        _result=result,
        _balanced=problem.matrix,
        _by_row=labels.id_column is None,
    )
