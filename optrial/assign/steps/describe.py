"""An assignment in the user's terms."""

from typing import Any

import numpy as np
import pandas as pd

from optrial.assign.core.arms.problem import AnyProblem
from optrial.assign.core.diagnostics import Comparison
from optrial.assign.core.results import Partition, Randomized
from optrial.assign.steps.prepare import UnitLabels
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.report.frames import with_columns
from optrial.tables.table import Warn


def present_ids(labels: UnitLabels) -> list[str]:
    return [name for name, present in zip(labels.ids, labels.present, strict=True) if present]


def _named(labels: UnitLabels, arms: Arms) -> Any:
    return pd.array(labels.arms, dtype="str").take(arms)


def assignment_table(
    units: pd.DataFrame,
    problem: AnyProblem,
    labels: UnitLabels,
    treated: Arms,
    probability: Floats | None,
    wave: Ints | None,
    warn: Warn,
) -> pd.DataFrame:
    """Every unit in file order. Those that were left out have no arm."""
    rows = np.flatnonzero(labels.present)
    columns: dict[str, Any] = {} if labels.id_column else {"id": labels.ids}
    name, own = ("arm", _named(labels, treated)) if labels.arms else ("treated", treated)
    column = pd.Series(own[problem.group], index=rows, dtype="str" if labels.arms else "Int8")
    columns[name] = column.reindex(units.index)
    if probability is not None:
        columns["probability"] = pd.Series(probability, index=rows)
    if wave is not None:
        columns["wave"] = pd.Series(wave, index=rows, dtype="Int64").reindex(units.index)
    table = with_columns(units, warn, **columns)
    return table if labels.id_column else table[["id", *table.columns.drop("id")]]


def draws_table(problem: AnyProblem, labels: UnitLabels, draws: Randomized) -> pd.DataFrame:
    """The treated units, or with named arms all that are not in the first."""
    table = draws.table[:, problem.group]
    draw, unit = np.nonzero(table)
    columns = {"draw": draw, "id": pd.array(present_ids(labels), dtype="str").take(unit)}
    return pd.DataFrame(
        columns | ({"arm": _named(labels, table[draw, unit])} if labels.arms else {})
    )


def unit_table(
    problem: AnyProblem, labels: UnitLabels, treated: Arms, chance: Comparison
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "id": present_ids(labels),
            "treated": (treated[problem.group] > 0).astype(np.int8),
            **({"arm": _named(labels, treated[problem.group])} if labels.arms else {}),
            "leverage": problem.leverage,
            "predictive_variance": chance.predictive_variance,
            "random_predictive_variance": chance.random_predictive_variance,
        }
    )


def unit_map(problem: AnyProblem) -> pd.DataFrame:
    """The units on the first two principal components of their standardised covariates."""
    spread = problem.matrix.std(axis=0)
    varied = spread > 1e-12 * np.abs(problem.matrix).max(axis=0)
    scaled = (problem.matrix[:, varied] - problem.matrix[:, varied].mean(axis=0)) / spread[varied]
    scores = scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, :-3:-1]
    return pd.DataFrame(
        np.pad(scores, ((0, 0), (0, 2 - scores.shape[1]))), columns=["first", "second"]
    )


def balance_table(labels: UnitLabels, chance: Comparison) -> pd.DataFrame:
    columns = {
        "term": labels.terms,
        "difference": chance.imbalance,
        "random_difference": chance.random_imbalance,
    }
    return pd.DataFrame(columns).dropna().reset_index(drop=True)


def assignment_result(
    problem: AnyProblem,
    labels: UnitLabels,
    best: Partition,
    draws: Randomized | None,
    chance: Comparison,
) -> dict[str, Any]:
    found = best if draws is None else draws.realised(problem, best)
    singular = found.value == -np.inf
    result: dict[str, Any] = {
        "status": found.status,
        "value": None if singular else found.value,
        "bound": found.bound,
        "gap": None if singular else found.gap,
        "efficiency": problem.efficiency(found.value, found.bound),
        "random_efficiency": chance.random_efficiency,
        "bound_source": found.bound_source,
        "bounds": found.bounds,
        "method": found.method,
        "stopped": found.stopped if draws is None else "picked from the draws",
        "units": len(problem.matrix),
        "treated": int(np.count_nonzero(found.treated[problem.group])),
        "settled": len(problem.free) == 0,
    }
    if labels.arms:
        sizes = np.bincount(found.treated[problem.group], minlength=len(labels.arms))
        result["arms"] = dict(zip(labels.arms, sizes.tolist(), strict=True))
    if draws is not None:
        most = max(int(2e7 // problem.matrix.size), 20) if labels.arms else 5000
        values = [problem.value(draw) for draw in draws.table[:: 1 + len(draws.table) // most]]
        top = max(best.value, *values)
        shares = draws.chances()[not labels.arms :, problem.free]
        mean = float(np.mean([problem.efficiency(value, top) for value in values]))
        result["draws"] = {
            "count": len(draws.table),
            "picked": draws.picked,
            "best_value": top,
            "efficiency": mean,
            "random_efficiency": chance.random_efficiency
            * problem.efficiency(best.value if singular else found.value, top),
            "lowest_probability": float(shares.min(initial=1)),
            "highest_probability": float(shares.max(initial=0)),
        }
    return result
