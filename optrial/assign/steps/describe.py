"""An assignment's tables, and its part of result.json."""

from typing import Any

import numpy as np
import pandas as pd

from optrial.assign.core.diagnostics import Diagnostics
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import Allocation, RandomizedDesign
from optrial.assign.steps.prepare import UnitLabels
from optrial.errors import Warn
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.report.frames import with_columns


def present_ids(labels: UnitLabels) -> list[str]:
    """The ids of the units that are in the problem, in order."""
    return [name for name, present in zip(labels.ids, labels.present, strict=True) if present]


def _named(labels: UnitLabels, arms: Arms) -> Any:
    return pd.array(labels.arms, dtype="str").take(arms)


def assignment_table(
    units: pd.DataFrame,
    problem: AssignmentProblem,
    labels: UnitLabels,
    arms: Arms,
    probability: Floats | None,
    wave: Ints | None,
    warn: Warn,
) -> pd.DataFrame:
    """The table of assignment.csv: every unit in file order. Those left out have no arm."""
    rows = np.flatnonzero(labels.present)
    columns: dict[str, Any] = {} if labels.id_column else {"id": labels.ids}
    name, shown = ("arm", _named(labels, arms)) if labels.arms else ("treated", arms)
    column = pd.Series(shown[problem.group], index=rows, dtype="str" if labels.arms else "Int8")
    columns[name] = column.reindex(units.index)
    if probability is not None:
        columns["probability"] = pd.Series(probability, index=rows)
    if wave is not None:
        columns["wave"] = pd.Series(wave, index=rows, dtype="Int64").reindex(units.index)
    table = with_columns(units, warn, **columns)
    return table if labels.id_column else table[["id", *table.columns.drop("id")]]


def draws_table(
    problem: AssignmentProblem, labels: UnitLabels, draws: RandomizedDesign
) -> pd.DataFrame:
    """The table of draws.parquet: for each draw, a row for each unit outside the control."""
    table = draws.table[:, problem.group]
    draw, unit = np.nonzero(table)
    columns = {"draw": draw, "id": pd.array(present_ids(labels), dtype="str").take(unit)}
    return pd.DataFrame(
        columns | ({"arm": _named(labels, table[draw, unit])} if labels.arms else {})
    )


def arms_table(problem: AssignmentProblem, labels: UnitLabels, arms: Arms) -> pd.DataFrame:
    """Each unit's `id`, whether it is `treated` (outside the control), and any named `arm`."""
    unit_arms = arms[problem.group]
    table = pd.DataFrame({"id": present_ids(labels), "treated": (unit_arms > 0).astype(np.int8)})
    return table.assign(arm=_named(labels, unit_arms)) if labels.arms else table


def arm_sizes(problem: AssignmentProblem, labels: UnitLabels, arms: Arms) -> dict[str, Any]:
    """The figures of result.json that count units, and whether all of them were preassigned."""
    sizes = np.bincount(arms[problem.group], minlength=problem.arms).tolist()
    counts = {"units": sum(sizes), "treated": sum(sizes[1:]), "settled": not len(problem.free)}
    return counts | ({"arms": dict(zip(labels.arms, sizes, strict=True))} if labels.arms else {})


def unit_table(
    problem: AssignmentProblem, labels: UnitLabels, arms: Arms, diagnostics: Diagnostics
) -> pd.DataFrame:
    """The table of units.csv: each unit's arm, leverage and predictive variance."""
    return arms_table(problem, labels, arms).assign(
        leverage=problem.leverage,
        predictive_variance=diagnostics.predictive_variance,
        random_predictive_variance=diagnostics.random_predictive_variance,
    )


def unit_map(problem: AssignmentProblem) -> pd.DataFrame:
    """The units on the first two principal components of their standardised covariates."""
    spread = problem.matrix.std(axis=0)
    varied = spread > 1e-12 * np.abs(problem.matrix).max(axis=0)
    scaled = (problem.matrix[:, varied] - problem.matrix[:, varied].mean(axis=0)) / spread[varied]
    scores = scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, :-3:-1]
    return pd.DataFrame(
        np.pad(scores, ((0, 0), (0, 2 - scores.shape[1]))), columns=["first", "second"]
    )


def balance_table(labels: UnitLabels, diagnostics: Diagnostics) -> pd.DataFrame:
    """The table of balance.csv: each covariate's standardized difference in means."""
    columns = {
        "term": labels.terms,
        "difference": diagnostics.imbalance,
        "random_difference": diagnostics.random_imbalance,
    }
    return pd.DataFrame(columns).dropna().reset_index(drop=True)


def assignment_result(
    problem: AssignmentProblem,
    labels: UnitLabels,
    best: Allocation,
    draws: RandomizedDesign | None,
    diagnostics: Diagnostics,
) -> dict[str, Any]:
    """The `assign` part of result.json, for the picked draw if there are draws, or else `best`."""
    found = best if draws is None else draws.picked_allocation(problem, best)
    singular = found.value == -np.inf
    result: dict[str, Any] = {
        "status": found.status,
        "value": None if singular else found.value,
        "bound": found.bound,
        "gap": None if singular else found.gap,
        "efficiency": problem.efficiency(found.value, found.bound),
        "random_efficiency": diagnostics.random_efficiency,
        "bound_source": found.bound_source,
        "bounds": found.bounds,
        "method": found.method,
        "stopped": found.stopped if draws is None else "picked from the draws",
        **arm_sizes(problem, labels, found.arms),
    }
    if draws is not None:
        most = max(int(2e7 // problem.matrix.size), 20) if labels.arms else 5000
        values = [problem.value(draw) for draw in draws.table[:: 1 + len(draws.table) // most]]
        top = max(best.value, *values)
        shares = draws.probabilities()[not labels.arms :, problem.free]
        mean = float(np.mean([problem.efficiency(value, top) for value in values]))
        result["draws"] = {
            "count": len(draws.table),
            "picked": draws.picked,
            "best_value": top,
            "efficiency": mean,
            "random_efficiency": diagnostics.random_efficiency
            * problem.efficiency(best.value if singular else found.value, top),
            "lowest_probability": float(shares.min(initial=1)),
            "highest_probability": float(shares.max(initial=0)),
        }
    return result
