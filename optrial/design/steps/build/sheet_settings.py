"""Checks the fixed runs for settings that the spec does not allow, which may be mistyped.

Fixed runs need not be candidates, so these are only warnings if the model can take the setting.
"""

import ast

import numpy as np
import pandas as pd

from optrial.design.spec import DesignSpec
from optrial.design.steps.build.blocking import hard_factors
from optrial.design.steps.build.fixed_runs import KEY, fixed_table, joined
from optrial.design.steps.build.regression import regression_of
from optrial.design.steps.build.sheet_cells import quoted
from optrial.errors import InputError, Warn, listing, quiet, suggestion
from optrial.formulas.formula import parse_formula
from optrial.models.regression import model_columns
from optrial.models.rows import regressors
from optrial.numerics.linalg import Bools, dependent_columns
from optrial.tables.table import Table, as_text


def review_settings(spec: DesignSpec, candidates: Table, sheet: Table, warn: Warn) -> None:
    """Names each number outside its factor's range and each unknown level, with its rows."""
    hard = hard_factors(spec, candidates)
    names = list(dict.fromkeys(model_columns(regression_of(spec), candidates) + hard))
    fixed = fixed_table(candidates, sheet, names, quiet)
    for name in names:
        known = candidates.frame[name]
        if isinstance(known.dtype, pd.StringDtype) or _is_made_a_category(spec, candidates, name):
            _review_levels(spec, candidates, fixed, name, warn)
        elif known.dtype.kind in "fi":
            _review_range(spec, candidates, fixed, name, warn)


def _is_made_a_category(spec: DesignSpec, candidates: Table, name: str) -> bool:
    """Whether the formula treats this numeric column as categorical, by C(name)."""
    if spec.model is None:
        return False
    factors = parse_formula(spec.model).factors
    wrapped = [part.names[0] for part in factors if ast.unparse(part.tree) == "C(_0)"]
    return name in map(candidates.lookup, wrapped)


def _declared_levels(spec: DesignSpec, name: str) -> list[float | str] | None:
    return spec.factors[name].values if spec.factors else None


def _review_range(spec: DesignSpec, candidates: Table, fixed: Table, name: str, warn: Warn) -> None:
    # The candidates of `factors` may be only a sample, or only what `where` left.
    ends = _declared_levels(spec, name)
    if spec.factors and ends is None:
        ends = [spec.factors[name].min or 0.0, spec.factors[name].max or 0.0]
    numbers = np.array(candidates.frame[name] if ends is None else ends, dtype=float)
    low = numbers.min()
    high = numbers.max()
    span = high - low
    # A limit such as 2/3 comes back from a sheet as 0.667.
    leeway = 1e-3 * np.minimum(np.abs([low, high]), span or np.inf) + 1e-9 * span
    if not spec.factors and not spec.response:
        leeway += span  # a table declares no range, and earlier units often lie a little beyond it
    values = fixed.frame[name].to_numpy()
    outside = (values < low - leeway[0]) | (values > high + leeway[1])
    if outside.any():
        whose = "its range" if spec.factors else f"its range in {candidates.name}"
        warn(
            f"`{KEY}`: `{name}` is {quoted(fixed, name, outside)}, outside {whose} of {low:.10g} to"
            f" {high:.10g}. That was used as it stands. Correct it if it was mistyped."
        )


def _review_levels(
    spec: DesignSpec, candidates: Table, fixed: Table, name: str, warn: Warn
) -> None:
    levels = as_text(pd.Series(candidates.frame[name].dropna().unique())).tolist()
    # A level that `where` rules out is still not mistyped.
    levels += as_text(pd.Series(_declared_levels(spec, name) or [], dtype=object)).tolist()
    levels = list(dict.fromkeys(levels))
    given = as_text(fixed.frame[name])
    unknown: Bools = ~given.isin(levels).to_numpy()
    if not unknown.any():
        return
    fact = (
        f"`{KEY}`: `{name}` is {quoted(fixed, name, unknown)}, but its levels are"
        f" {listing(levels, 12)}."
    )
    near = suggestion(given[unknown].iloc[0], levels)
    if near.startswith("Did you mean") and given[unknown].nunique() == 1:
        fact += f" {near}"
    source = f"`design.factors.{name}`" if spec.factors else candidates.name
    if not _bears_further_levels(spec, candidates, fixed):
        raise InputError(
            f"{fact} The model cannot take a further level from these runs alone. Correct it,"
            f" or add the level to {source}."
        )
    warn(f"{fact} That was taken as a further level. Correct it if it was mistyped.")


def _bears_further_levels(spec: DesignSpec, candidates: Table, fixed: Table) -> bool:
    """Whether the model can take the fixed runs' unknown levels.

    If only they make it impossible, it would be refused later, with advice about terms and runs
    that misses the cause.
    """

    def is_possible(points: Table) -> bool:
        try:
            rows = regressors(regression_of(spec), points, len(candidates)).values
        except InputError:
            return False
        return rows.shape[1] <= spec.runs and not dependent_columns(rows)

    return is_possible(joined(candidates, fixed)) or not is_possible(candidates)
