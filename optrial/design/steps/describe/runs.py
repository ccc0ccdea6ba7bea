"""A design as a table with one row a run, whichever way it was found."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.analysis.responses import Responses
from optrial.design.core.blocks import Blocks
from optrial.design.core.result import ExactDesign
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.factors import factor_levels
from optrial.design.steps.build.setup import DesignSetup
from optrial.errors import Warn, quiet
from optrial.models.rows import model_rows, regressors
from optrial.numerics.linalg import Floats, Ints, dense_ranks, whitener
from optrial.report.frames import with_columns
from optrial.tables.table import Table


@dataclass(frozen=True)
class Runs:
    """A design's runs, the fixed ones first, with their model rows and blocks."""

    table: Table
    rows: Floats
    """With several responses, each run has one for each. Under a prior, they are at its centre."""
    made: int
    blocks: Blocks
    root: Floats
    """Σ = root root'."""

    @property
    def block_column(self) -> dict[str, Ints]:
        """The column `block` for a table of the runs, if they are in blocks."""
        return {"block": self.blocks.of + 1} if self.blocks.ratio else {}


def design_runs(setup: DesignSetup, found: ExactDesign) -> Runs:
    """The runs of a design, whether it is counts or points."""
    problem = setup.problem
    points = setup.points
    labels = setup.labels
    made = np.arange(problem.candidates, len(points))
    if not problem.by_points:
        chosen: Ints = np.repeat(np.arange(problem.candidates), found.counts)
        root = problem.covariance_root(found.counts)
        assert root is not None
        rows = np.vstack([problem.fixed, problem.regressors[chosen]])
        return Runs(
            points.rows(np.append(made, chosen)), rows, len(made), Blocks.none(len(rows)), root
        )
    assert labels.regression
    if labels.variables:
        points, chosen = setup.with_points(labels.variables.table(found.points))
        new = regressors(labels.regression, points, problem.candidates).values[chosen]
    else:
        chosen = found.points[:, 0].astype(np.int64)
        new = problem.regressors[chosen]
    rows = np.vstack([problem.fixed, new])
    blocks = problem.blocks
    if labels.priors:
        centre = labels.regression.guesses(labels.terms)[None]
        rows = model_rows(
            labels.regression, points, problem.candidates, np.append(made, chosen), centre
        )
        rows = rows.reshape(-1, problem.parameters)
    table = replace(points.rows(np.append(made, chosen)), name=setup.points.name)
    return Runs(table, rows, len(made), blocks, whitener(blocks.decorrelated(rows)))


def point_counts(setup: DesignSetup, counts: Ints) -> Ints:
    """The runs at each of `setup.points`. A fixed run at a candidate counts there."""
    return np.append(counts + setup.labels.fixed_counts(len(counts)), setup.labels.fixed_at < 0)


def candidate_counts(spec: DesignSpec, setup: DesignSetup, found: ExactDesign) -> Ints | None:
    """The runs at each candidate; None if they are too many to list."""
    labels = setup.labels
    problem = setup.problem
    count = problem.candidates
    if not problem.by_points:
        return point_counts(setup, found.counts)[:count]
    if problem.space.complete:
        which = dense_ranks(np.vstack([problem.space.sample, found.points]))
        return point_counts(setup, np.bincount(which[count:], minlength=count)[which[:count]])[
            :count
        ]
    if not labels.size or labels.size > limits.CANDIDATES:
        return None
    frame = design_runs(setup, found).table.frame
    places = []
    shape = []
    for name, factor in (spec.factors or {}).items():
        levels = pd.Index(factor_levels(name, factor, quiet))
        places.append(levels.get_indexer(frame[name]))
        shape.append(len(levels))
    on_grid = np.array(places)[:, np.min(places, axis=0) >= 0]
    return np.bincount(np.ravel_multi_index(tuple(on_grid), shape), minlength=labels.size)


def table_of_counts(setup: DesignSetup, counts: Ints, warn: Warn) -> pd.DataFrame:
    """design.csv for a design of counts: each point that is used, with its `count`."""
    totals = point_counts(setup, counts)
    candidates = len(counts)
    outside = setup.points.frame.iloc[candidates:][totals[candidates:] > 0]
    if len(outside):  # replicates among the fixed runs that are not candidates
        twins = outside.groupby(list(outside.columns), dropna=False, sort=False).ngroup()
        totals[outside.index] = np.where(twins.duplicated(), 0, twins.map(twins.value_counts()))
    used = totals > 0
    return with_columns(setup.points.frame[used].reset_index(drop=True), warn, count=totals[used])


def table_of_points(runs: Runs, warn: Warn) -> pd.DataFrame:
    """design.csv for a design of points: each different run in each block, with its `count`."""
    frame = runs.table.frame.assign(**runs.block_column)
    frame = frame[[*runs.block_column, *runs.table.frame]]
    groups = frame.groupby(list(frame), dropna=False).ngroup().to_numpy()
    _, first, counts = np.unique(groups, return_index=True, return_counts=True)
    return with_columns(frame.iloc[first].reset_index(drop=True), warn, count=counts)


def run_sheet(
    runs: Runs, responses: Responses | None, rng: np.random.Generator, warn: Warn
) -> pd.DataFrame:
    """Block by block: the runs already made, then the new ones in random order."""
    order = np.append(
        np.arange(runs.made), runs.made + rng.permutation(len(runs.table) - runs.made)
    )
    order = order[np.argsort(runs.blocks.of[order], kind="stable")]
    leading = {"run": np.arange(1, len(order) + 1)} | {
        k: column[order] for k, column in runs.block_column.items()
    }
    flags = {"fixed": order < runs.made} if runs.made else {}
    sheet = with_columns(
        runs.table.frame.iloc[order].reset_index(drop=True), warn, **leading, **flags
    )
    if responses:
        known = np.pad(
            responses.values, ((0, len(order) - runs.made), (0, 0)), constant_values=np.nan
        )
        each = zip(responses.names, known[order].T, strict=True)
        sheet = sheet.assign(**{name: y for name, y in each if name not in responses.expressions})
        sheet = _with_typed(sheet, responses.typed, order, runs.made)
    return sheet[[*leading, *sheet.columns.drop(list(leading))]]


def _with_typed(
    sheet: pd.DataFrame, typed: dict[str, list[str]], order: Ints, made: int
) -> pd.DataFrame:
    """The sheet will be saved over the file that it came from, so it must have all that was there.
    Runs keep their numbers too, which a notebook may refer to."""
    columns = {
        name: pd.Series(cells, dtype="str").reindex(order).reset_index(drop=True)
        for name, cells in typed.items()
    }
    if "run" in columns:
        numbers = pd.to_numeric(columns["run"], errors="coerce")
        last = int(numbers.max()) if numbers.notna().any() else made
        fresh = pd.Series(last + np.cumsum(order >= made)).astype("str")
        columns["run"] = columns["run"].where(order < made, fresh)
    return sheet.assign(**columns)
