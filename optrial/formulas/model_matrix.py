"""From a formula and a table to a model matrix."""

import ast
import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, listing
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import Expression
from optrial.formulas.formula import parse_formula
from optrial.numerics.linalg import Bools, Floats, dependent_columns
from optrial.tables.table import Table, Warn, as_text


@dataclass(frozen=True)
class ModelMatrix:
    values: Floats
    terms: list[str]
    categories: dict[str, pd.Series]
    """The values of each categorical factor."""


def model_matrix(text: str, table: Table, key: str, warn: Warn) -> ModelMatrix:
    """Categories become 0/1 columns against their alphabetically first level."""
    import formulaic  # it takes a while, and a model of 1 does without it

    formula = parse_formula(text)
    evaluator = Evaluator(table, key, warn)
    factors = {f"f{k}_": _factor(factor, evaluator) for k, factor in enumerate(formula.factors)}
    names = {f"f{k}_": factor.text.strip("`") for k, factor in enumerate(formula.factors)}
    levels = {name: len(f.cat.categories) for name, f in factors.items() if f.dtype == "category"}
    try:
        terms = formulaic.Formula(formula.algebra)
        size = sum(math.prod(levels.get(f.expr, 2) - 1 for f in term.factors) for term in terms)
        widest = max(levels, key=levels.__getitem__, default=None)
        mend = "Use fewer terms."
        if widest and levels[widest] > 20:
            mend = (
                f"`{names[widest]}` has {levels[widest]:,} categories. Is it an id? Leave it out,"
                " or merge them."
            )
        limits.require_within(size, limits.PARAMETERS, f"parameters in `{key}`", mend)
        limits.require_within(
            size * len(table), limits.MODEL_CELLS, f"cells in the matrix of `{key}`", mend
        )
        data = pd.DataFrame(factors, index=range(len(table)))
        matrix = terms.get_model_matrix(data, output="numpy", na_action="ignore", context={})
    except formulaic.errors.FormulaicError:
        raise InputError(f"`{key}`: `{text}` cannot be read as a formula.") from None
    if not matrix.shape[1]:
        raise InputError(f"`{key}`: `{text}` has no terms.")
    labels = [
        re.sub(
            r"(f[0-9]+_)(?:\[(?:T\.)?(.*?)\](?=:f[0-9]+_|$))?",
            lambda m: names[m[1]] + (f"[{m[2]}]" if m[2] else ""),
            column,
        )
        for column in matrix.model_spec.column_names
    ]
    values = np.ascontiguousarray(matrix, dtype=float)
    evaluator.finite(np.einsum("ij,ij->i", values, values), text)
    return ModelMatrix(values, labels, {names[name]: factors[name] for name in levels})


def _factor(factor: Expression, evaluator: Evaluator) -> pd.Series:
    tree = factor.tree
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
        return as_text(pd.Series(evaluator.values(factor))).astype("category")
    if isinstance(tree, ast.Name) and factor.names:
        column = evaluator.table.column(factor.names[0], evaluator.key, evaluator.warn)
        if isinstance(column.dtype, pd.StringDtype):
            return column.astype("category")
    return pd.Series(evaluator.numbers(factor.text))


def covariate_matrix(
    text: str, table: Table, key: str, missing: str, warn: Warn
) -> tuple[ModelMatrix, Bools]:
    """A model matrix of full rank for real covariates, and which rows it has."""
    present = np.ones(len(table), dtype=bool)
    if text.strip() == "1":
        return ModelMatrix(np.ones((len(table), 1)), ["Intercept"], {}), present
    filled = table.frame.copy()
    flags: dict[str, Bools] = {}
    for name in parse_formula(text).names:
        column = table.column(name, key, warn, complete=False)
        if not (absent := column.isna().to_numpy()).any():
            continue
        fact = f"`{column.name}` is missing in {table.place(absent)}"
        if missing == "error" or absent.all():
            options = (
                "`missing: indicate` or `missing: drop`"
                if key == "assign.model"
                else "`missing: indicate`"
            )
            raise InputError(f"`{key}`: {fact}. Fill it in, or set {options}.")
        if missing == "drop":
            present &= ~absent
            warn(f"{fact}. Those units were left out and are not assigned.")
            continue
        textual = isinstance(column.dtype, pd.StringDtype)
        column = column.astype(float) if column.dtype == "boolean" else column
        filled[column.name] = column.fillna(column.mode()[0] if textual else column.mean())
        # An indicator for one unit could not be estimated in both arms.
        flags |= {f"{column.name} is missing": absent} if absent.sum() > 1 else {}
        added = ", and an indicator was added" if absent.sum() > 1 else ""
        warn(f"{fact}. It was filled with the {'most common value' if textual else 'mean'}{added}.")
    if not present.any():
        raise InputError(f"`{key}`: every row of {table.name} has a missing value.")
    matrix = model_matrix(text, replace(table, frame=filled).rows(present), key, warn)
    values, terms = np.column_stack([matrix.values, *flags.values()]), [*matrix.terms, *flags]
    if len(values) < len(terms):
        raise InputError(
            f"`{key}` has {len(terms)} parameters, but there are only {len(values)} units."
        )
    redundant = dependent_columns(values)
    for column, parts in redundant.items():
        constant = np.ptp(values[:, column]) == 0
        reason = (
            "it is constant"
            if constant
            else f"it is collinear with {listing(terms[k] for k in parts)}"
        )
        warn(f"`{key}`: {terms[column]} was dropped, because {reason}.")
    kept = [k for k in range(len(terms)) if k not in redundant]
    if not kept:
        raise InputError(f"`{key}`: every term is zero.")
    return replace(matrix, values=values[:, kept], terms=[terms[k] for k in kept]), present
