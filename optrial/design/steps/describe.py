"""A design in the user's terms, and what else is worth knowing about it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from optrial.design.core.exact.approximate import approximate_design
from optrial.design.core.milp.covariance_bounds import CovarianceBounds
from optrial.design.core.problem import Criterion
from optrial.design.core.results import Solution
from optrial.design.steps.prepare import DesignSetup
from optrial.errors import listing
from optrial.numerics.linalg import Floats, Ints, dependent_columns, row_squares
from optrial.report.frames import with_columns
from optrial.runtime.monitor import Monitor
from optrial.tables.table import Warn

_SHOWN = ("D", "A", "I", "G", "MV")


def point_counts(setup: DesignSetup, counts: Ints) -> Ints:
    """The runs at each of `setup.points`. A fixed run at a candidate counts there."""
    at = setup.labels.fixed_at
    return np.append(counts + np.bincount(at[at >= 0], minlength=len(counts)), at < 0)


def design_table(setup: DesignSetup, counts: Ints, warn: Warn) -> pd.DataFrame:
    totals, candidates = point_counts(setup, counts), len(counts)
    outside = setup.points.frame.iloc[candidates:][totals[candidates:] > 0]
    if len(outside):  # replicates among the fixed runs that are not candidates
        twins = outside.groupby(list(outside.columns), dropna=False, sort=False).ngroup()
        totals[outside.index] = np.where(twins.duplicated(), 0, twins.map(twins.value_counts()))
    used = totals > 0
    return with_columns(setup.points.frame[used].reset_index(drop=True), warn, count=totals[used])


def run_sheet(
    setup: DesignSetup, counts: Ints, rng: np.random.Generator, warn: Warn
) -> pd.DataFrame:
    """The runs already made, then the new ones in random order."""
    made = np.arange(len(counts), len(setup.points))
    rows = np.append(made, rng.permutation(np.repeat(np.arange(len(counts)), counts)))
    flags = {"fixed": np.arange(len(rows)) < len(made)} if len(made) else {}
    sheet = setup.points.frame.iloc[rows].reset_index(drop=True)
    sheet = with_columns(sheet, warn, run=np.arange(1, len(rows) + 1), **flags)
    return sheet[["run", *sheet.columns.drop("run")]]


def design_result(setup: DesignSetup, solution: Solution) -> dict[str, Any]:
    problem, labels, scope = setup.problem, setup.labels, solution.scope
    if labels.continuous and problem.runs:
        scope += (
            f" The ranges of {listing(labels.continuous)} were searched on a grid of "
            f"{problem.candidates:,} points. The bound covers that grid, not what lies between."
        )
    return {
        "status": "feasible" if scope else solution.status,
        "value": solution.value,
        "bound": solution.bound,
        "gap": solution.gap,
        "efficiency": problem.criterion.efficiency(solution.value, solution.bound),
        "criterion": problem.criterion.name,
        "method": solution.method,
        "stopped": solution.stopped,
        "scope": scope.strip() or None,
        "runs": problem.runs + len(problem.fixed),
        "candidates": problem.candidates,
        "terms": labels.terms,
    }


def _root(setup: DesignSetup, counts: Ints) -> Floats:
    root = setup.problem.covariance_root(counts)
    assert root is not None
    return root


def covariance_table(setup: DesignSetup, counts: Ints) -> pd.DataFrame:
    root, terms = _root(setup, counts), setup.labels.terms
    return pd.DataFrame(root @ root.T, index=terms, columns=terms)


def term_table(setup: DesignSetup, counts: Ints, effect: float, gaussian: bool) -> pd.DataFrame:
    """Standard errors for an error variance of 1, and the power of a two-sided test at 5%."""
    errors = np.sqrt(row_squares(_root(setup, counts)))
    spare = counts.sum() + len(setup.problem.fixed) - len(errors) if gaussian else 10**6
    critical = scipy.special.fdtri(1, spare, 0.95)
    power = 1 - scipy.special.ncfdtr(1, spare, np.minimum(effect / errors, 200) ** 2, critical)
    return pd.DataFrame({"term": setup.labels.terms, "std_error": errors, "power": power})


def prediction_curve(setup: DesignSetup, counts: Ints) -> pd.DataFrame:
    """The prediction variance that a given fraction of the candidates stays below."""
    fractions = np.linspace(0, 1, 201)
    variances = row_squares(setup.problem.regressors @ _root(setup, counts))
    return pd.DataFrame({"fraction": fractions, "variance": np.quantile(variances, fractions)})


def slack_table(setup: DesignSetup, counts: Ints) -> pd.DataFrame:
    slacks = [
        (name, slack) for name, slack, _ in setup.problem.slacks(counts, _root(setup, counts))
    ]
    table = pd.DataFrame(slacks, columns=["constraint", "slack"]).astype(
        {"constraint": "str", "slack": float}
    )
    return table.groupby("constraint", sort=False, as_index=False).min()


def criteria_table(
    setup: DesignSetup, counts: Ints, rng: np.random.Generator, monitor: Monitor
) -> pd.DataFrame:
    """Every criterion, and the efficiency that is proven against its own optimal approximate
    design: the same number of runs, placed freely on the candidates."""
    problem, root, rows = setup.problem, _root(setup, counts), []
    criteria = [Criterion.named(name, problem.regressors) for name in _SHOWN]
    criteria += [] if problem.criterion.name in _SHOWN else [problem.criterion]
    runs = problem.runs + len(problem.fixed)
    most = max(setup.labels.max_replicates, -(-runs // problem.candidates))
    free = replace(
        problem, runs=runs, upper=np.full(problem.candidates, most), fixed=problem.fixed[:0]
    )
    free = replace(free, on_counts=(), on_covariance=(), limits=())
    spans = not dependent_columns(problem.regressors)
    for position, criterion in enumerate(criteria):
        value, efficiency = criterion.value(root), np.nan
        if spans and monitor.affords(3e-9 * problem.regressors.size * problem.parameters):
            part = monitor.share(1 / (len(criteria) - position), silent=True)
            best = approximate_design(replace(free, criterion=criterion), None, rng, part).bound
            efficiency = criterion.efficiency(value, best)
        rows.append((criterion.name, value, efficiency))
    return pd.DataFrame(rows, columns=["criterion", "value", "efficiency"])


def bounds_table(bounds: CovarianceBounds, terms: list[str]) -> pd.DataFrame:
    j, k = np.triu_indices(len(terms))
    names = np.array(terms)
    pieces = [
        pd.DataFrame(
            {
                "row": names[j],
                "col": names[k],
                "source": source,
                "low": low[j, k],
                "high": high[j, k],
            }
        )
        for source, (low, high) in {"tightest": (bounds.low, bounds.high), **bounds.sources}.items()
    ]
    return pd.concat(pieces, ignore_index=True)
