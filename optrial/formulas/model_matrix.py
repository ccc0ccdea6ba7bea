"""From a formula and a table to a model matrix."""

import ast
import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, Warn
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import Expression
from optrial.formulas.formula import parse_formula
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.table import Table, as_text

IS_MISSING = " is missing"
"""The ending of the name of a missing-value indicator."""


class Part(NamedTuple):
    """One factor of a column: an expression, and for a category its value at each level."""

    factor: Expression
    by_level: dict[str, float] | None


@dataclass(frozen=True)
class ModelMatrix:
    """A model matrix, rows × terms, with the terms' names and how each is made up."""

    values: Floats
    terms: list[str]
    categories: dict[str, pd.Series]
    """The values of each categorical factor."""
    parts: tuple[tuple[Part, ...], ...] = ()
    """What each column is the product of."""
    contrasted: tuple[str, ...] = ()
    """The categorical factors that have one column fewer than levels."""

    def levels(self) -> "list[Levels]":
        """The categorical factors, and the numeric terms that have only two values."""
        found = [
            Levels(name, values.cat.codes.to_numpy(), list(values.cat.categories))
            for name, values in self.categories.items()
        ]
        for term, values in zip(self.terms, self.values.T, strict=True):
            low = values.min()
            high = values.max()
            numeric = "[" not in term and not term.endswith(IS_MISSING)
            if numeric and low < high and ((values == low) | (values == high)).all():
                found.append(
                    Levels(term, (values == high).astype(np.int8), [f"{low:g}", f"{high:g}"])
                )
        return found


@dataclass(frozen=True)
class Levels:
    """A factor with few values. Row i has `labels[codes[i]]`."""

    name: str
    codes: Ints
    labels: list[str]


def helmert(levels: int, level: int) -> Floats:
    """Return the Helmert contrast of one level with those before it, scaled to mean square 1."""
    contrast = np.concatenate([-np.ones(level), [level], np.zeros(levels - level - 1)])
    return np.asarray(contrast / np.sqrt(np.mean(contrast**2)))


@lru_cache(maxsize=16)
def _terms(algebra: str) -> Any:
    import formulaic

    return formulaic.Formula(algebra)


def has_intercept(text: str) -> bool:
    """Whether the formula has an intercept."""
    return any(str(term) == "1" for term in _terms(parse_formula(text).algebra))


def _columns(
    terms: Any, factors: dict[str, pd.Series], levels: dict[str, int], rows: int
) -> tuple[Floats, list[str]]:
    """The values and formulaic's names. Products of numbers alone are quicker without it."""
    products = [[factor.expr for factor in term.factors] for term in terms]
    if levels or any("1" in term_factors and len(term_factors) > 1 for term_factors in products):
        numbered = {
            name: factors[name].cat.rename_categories(range(n)) for name, n in levels.items()
        }
        data = pd.DataFrame(factors | numbered, index=range(rows))
        matrix = terms.get_model_matrix(data, output="numpy", na_action="ignore", context={})
        return np.require(np.asarray(matrix), float, ["C", "W"]), list(
            matrix.model_spec.column_names
        )
    numbers = {"1": np.ones(rows)} | {name: column.to_numpy() for name, column in factors.items()}
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(
            [math.prod(numbers[name] for name in term_factors) for term_factors in products]
        )
    names = [
        "Intercept" if term_factors == ["1"] else ":".join(term_factors)
        for term_factors in products
    ]
    return np.ascontiguousarray(values.reshape(len(names), rows).T), names


def model_matrix(
    text: str, table: Table, key: str, warn: Warn, effect: bool = False
) -> ModelMatrix:
    """Build the model matrix of the formula `text` on a table.

    Categories become 0/1 columns against their alphabetically first level, or with `effect`
    orthogonal contrasts. `key` names the setting in messages.
    """
    import formulaic  # it takes a while, and a model of 1 does without it

    formula = parse_formula(text)
    evaluator = Evaluator(table, key, warn)
    factors: dict[str, pd.Series] = {}
    for k, factor in enumerate(formula.factors):
        base = factors.get(f"f{dict(formula.squares).get(k)}_")
        if base is None or base.dtype != "category":  # a category has no square
            factors[f"f{k}_"] = _factor(factor, evaluator)
    names = {f"f{k}_": factor.text.strip("`") for k, factor in enumerate(formula.factors)}
    levels = {name: len(f.cat.categories) for name, f in factors.items() if f.dtype == "category"}
    try:
        terms = _terms(formula.algebra)
        if absent := names.keys() - factors.keys():
            terms = formulaic.Formula(
                [t for t in terms if not absent & {f.expr for f in t.factors}]
            )
        size = sum(math.prod(levels.get(f.expr, 2) - 1 for f in term.factors) for term in terms)
        widest = max(levels, key=levels.__getitem__, default=None)
        advice = "Use fewer terms."
        if widest and levels[widest] > 20:
            advice = (
                f"`{names[widest]}` has {levels[widest]:,} categories. Is it an id? Leave it out,"
                " or merge them."
            )
        limits.require_within(size, limits.PARAMETERS, f"parameters in `{key}`", advice)
        limits.require_within(
            size * len(table), limits.MODEL_CELLS, f"cells in the matrix of `{key}`", advice
        )
        values, columns = _columns(terms, factors, levels, len(table))
    except formulaic.errors.FormulaicError:
        raise InputError(f"`{key}`: `{text}` cannot be read as a formula.") from None
    if not columns:
        raise InputError(f"`{key}`: `{text}` has no terms.")
    labels = []
    parts = []
    contrasted = []
    for index, column in enumerate(columns):
        words = []
        column_parts = []
        product = 1.0
        for name, reduced, number in re.findall(r"(f[0-9]+_)(?:\[(T\.)?([0-9]+)\])?", column):
            by_level = None
            word = names[name]
            series = factors[name]
            if number:
                known = series.cat.categories
                level = int(number)
                weights = (
                    helmert(len(known), level)
                    if effect and reduced
                    else 1.0 * (known == known[level])
                )
                by_level = dict(zip(known, weights, strict=True))
                word = f"{word}[{known[level]}]"
                contrasted += [names[name]] if reduced else []
            if effect and levels:
                product = product * (weights[series.cat.codes] if number else series.to_numpy())
            words.append(word)
            column_parts.append(Part(formula.factors[int(name[1:-1])], by_level))
        if effect and levels:
            values[:, index] = product
        labels.append(":".join(words) or column)
        parts.append(tuple(column_parts))
    evaluator.finite(np.einsum("ij,ij->i", values, values), text)
    categories = {names[name]: factors[name] for name in levels}
    return ModelMatrix(
        values=values,
        terms=labels,
        categories=categories,
        parts=tuple(parts),
        contrasted=tuple(dict.fromkeys(contrasted)),
    )


def _factor(factor: Expression, evaluator: Evaluator) -> pd.Series:
    tree = factor.tree
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
        return as_text(pd.Series(evaluator.values(factor))).astype("category")
    if isinstance(tree, ast.Name) and factor.names:
        column = evaluator.table.column(factor.names[0], evaluator.key, evaluator.warn)
        if is_category(evaluator.table, column):
            return column.astype("category")
    return pd.Series(evaluator.numbers(factor.text))


def is_category(table: Table, column: pd.Series) -> bool:
    """Whether a column is categorical. Numeric labels are not, unless two are the same number."""
    if column.name in table.numerals:
        return bool(table.equal_numerals(column))
    return isinstance(column.dtype, pd.StringDtype)
