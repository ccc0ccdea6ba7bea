"""The model matrix of real covariates, which may be missing, constant or collinear."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optrial.errors import InputError, Warn, listing, quiet
from optrial.formulas.formula import parse_formula
from optrial.formulas.model_matrix import IS_MISSING, ModelMatrix, is_category, model_matrix
from optrial.formulas.rounding import half_units, rounded_confounding, smooth_columns
from optrial.numerics.linalg import Bools, Floats, Ints, dependent_columns
from optrial.tables.table import Table

_MOST_ROWS = 5000
"""The rows, at even steps, on which collinearity within rounding is looked for."""
_SPARE_ROWS = 10
"""With fewer rows than this beyond the terms, a close fit may be chance."""


def covariate_matrix(
    text: str, table: Table, key: str, missing: str, warn: Warn, arms: int = 2
) -> tuple[ModelMatrix, Bools]:
    """Build a model matrix of full rank from the formula `text`, and say which rows it has.

    `missing` is the spec's setting for missing values. Collinear terms are dropped with a warning.
    `key` names the setting in messages.
    """
    if text.strip() == "1":
        return ModelMatrix(np.ones((len(table), 1)), ["Intercept"], {}), np.ones(len(table), bool)
    if table.erased.any():
        table = _with_typical_values(table, [table.find(n, key) for n in parse_formula(text).names])
    filled, blanks = _filled(text, table, key, missing, arms, warn)
    present = np.ones(len(table), dtype=bool)
    if missing == "drop" and blanks:
        present = ~np.any(list(blanks.values()), axis=0)
    if not present.any():
        raise InputError(f"`{key}`: every row of {table.name} has a missing value.")
    matrix = model_matrix(text, filled.rows(present), key, warn)
    flags = {
        f"{name}{IS_MISSING}": absent
        for name, absent in blanks.items()
        if missing == "indicate" and absent.sum() >= arms
    }
    values = np.column_stack([matrix.values, *flags.values()])
    terms = [*matrix.terms, *flags]
    kept = _independent_terms(values, terms, key, warn)
    measured = ~np.any([*blanks.values(), ~present, table.erased], axis=0)
    _warn_of_rounding(text, filled, np.flatnonzero(measured), key, warn)
    return replace(matrix, values=values[:, kept], terms=[terms[k] for k in kept]), present


def _with_typical_values(table: Table, columns: list[str]) -> Table:
    """Give erased people the median covariates. They have no outcome, so any would do."""
    frame = table.frame.copy(deep=False)
    for name in columns:
        if len(known := frame[name].dropna().sort_values()):
            frame[name] = frame[name].mask(
                table.erased & frame[name].isna(), known.iloc[len(known) // 2]
            )
    return replace(table, frame=frame)


def _filled(
    text: str, table: Table, key: str, missing: str, arms: int, warn: Warn
) -> tuple[Table, dict[str, Bools]]:
    """Fill in missing values under `indicate`, and return the table and where they were."""
    factors = parse_formula(text).factors
    # A factor that asks whether a column is missing deals with that itself.
    needed = [n for f in factors for n in f.names if n not in f.names_given_to("missing")]
    as_values = {name for factor in factors for name in factor.names_by_use()[1]}
    frame = table.frame.copy(deep=False)
    numerals = dict(table.numerals)
    blanks: dict[str, Bools] = {}
    for name in dict.fromkeys(needed):
        if name in as_values:
            column = table.column(name, key, warn, complete=False)
        else:
            column = table.as_labels(name, key, warn)
        if not (absent := column.isna().to_numpy()).any():
            continue
        blanks[column.name] = absent
        fact = f"`{column.name}` is missing in {table.place(absent)}"
        if missing == "error" or absent.all():
            or_drop = " or `missing: drop`" if key == "assign.model" else ""
            raise InputError(f"`{key}`: {fact}. Fill it in, or set `missing: indicate`{or_drop}.")
        if missing == "drop":
            warn(f"{fact}. Those units were left out and are not assigned.")
            continue
        if name in as_values and column.name in numerals and not is_category(table, column):
            column = table.quantities(column)
            del numerals[column.name]
        textual = isinstance(column.dtype, pd.StringDtype)
        column = column.astype(float) if column.dtype == "boolean" else column
        frame[column.name] = column.fillna(column.mode()[0] if textual else column.mean())
        # With fewer blanks than arms, some arm could not estimate the indicator.
        added = ", and an indicator was added" if absent.sum() >= arms else ""
        warn(f"{fact}. It was filled with the {'most common value' if textual else 'mean'}{added}.")
    return replace(table, frame=frame, numerals=numerals), blanks


def _independent_terms(values: Floats, terms: list[str], key: str, warn: Warn) -> list[int]:
    """Return the indices of the terms that are not collinear with earlier ones."""
    if len(values) < len(terms):
        raise InputError(
            f"`{key}` has {len(terms)} parameters, but there are only {len(values)} units."
        )
    redundant = dependent_columns(values)
    for column, parts in redundant.items():
        reason = f"it is collinear with {listing(terms[k] for k in parts)}"
        if np.ptp(values[:, column]) == 0:
            reason = "it is constant"
        warn(f"`{key}`: {terms[column]} was dropped, because {reason}.")
    if len(redundant) == len(terms):
        raise InputError(f"`{key}`: every term is zero.")
    return [k for k in range(len(terms)) if k not in redundant]


def _warn_of_rounding(text: str, table: Table, rows: Ints, key: str, warn: Warn) -> None:
    """Warn of a term that is collinear with others up to rounding, as when shares add up to 1.

    It stays in the model, since dropping it would change the arms of a study that is under way.
    """
    formula = parse_formula(text)
    sample = table.rows(rows[:: 1 + len(rows) // _MOST_ROWS])
    if len(formula.factors) < 2 or len(sample) < _SPARE_ROWS:
        return
    used = [table.find(name, key) for name in formula.names]
    if not (smooth := smooth_columns(formula.factors, used, sample)):
        return
    matrix = model_matrix(text, sample, key, quiet)
    redundant = dependent_columns(matrix.values)
    kept = [k for k in range(len(matrix.terms)) if k not in redundant]
    if len(sample) < len(kept) + _SPARE_ROWS:
        return

    def matrix_of(moved: Table, _: Ints) -> Floats:
        values = model_matrix(text, moved, key, quiet).values
        return (
            values[:, kept] if values.shape[1] == len(matrix.terms) else np.zeros((len(moved), 1))
        )

    errors = {name: half_units(sample.frame[name].to_numpy(float), len(kept))[0] for name in smooth}
    if found := rounded_confounding(sample, matrix.values[:, kept], matrix_of, {}, errors):
        term, *parts = (matrix.terms[kept[k]] for k in (found.term, *found.parts))
        warn(
            f"`{key}`: but for the rounding of {table.name}, {term} is collinear with"
            f" {listing(parts)}. It adds only rounding error to the model, so leave it out."
        )
