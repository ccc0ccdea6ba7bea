"""Evaluating an allowed expression on columns, by walking its tree."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, Warn, suggestion
from optrial.formulas.expression import Expression, compares_text, parse_expression, quoted
from optrial.numerics.linalg import Bools, Floats
from optrial.tables.table import Table, label_key

Values = np.ndarray
"""Numbers (complex when differentiating), booleans, dates, or text in an object array."""

_EVERY_ROW = np.array(True)
_NUMERAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?")
"""A number as it is always written, which no other label can be mistaken for."""


class _MissingValueError(InputError):
    """An expression needs a value that these `rows` lack."""

    rows: Bools


def _sum(left: Values, right: Values) -> Values:
    """Add, and set a result within rounding of 0 to exactly 0, as for 0.1 + 0.2 - 0.3."""
    total = left + right
    if np.iscomplexobj(total):
        return np.asarray(total)
    return np.where(np.abs(total) < 4 * limits.ROUNDING * np.abs(left), 0.0, total)


_ARITHMETIC = {
    ast.Add: _sum,
    ast.Sub: lambda a, b: _sum(a, -b),
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: lambda a, b: a - b * np.floor(a.real / b.real),
    ast.FloorDiv: lambda a, b: np.floor(a.real / b.real),
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# These look only at real parts, which keeps complex-step derivatives right.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": lambda x: x * np.sign(x.real),
    "ceil": lambda x: np.ceil(x.real),
    "floor": lambda x: np.floor(x.real),
    "expit": lambda x: np.exp(x * (x.real < 0)) / (1 + np.exp(np.where(x.real < 0, x, -x))),
    "max": lambda a, b: np.where(a.real < b.real, b, a),
    "min": lambda a, b: np.where(a.real > b.real, b, a),
}


def column_values(column: pd.Series) -> Values:
    """Convert a column to an array of booleans, floats, dates or text."""
    if pd.api.types.is_bool_dtype(column):
        return np.asarray(column.to_numpy(dtype=bool, na_value=False))
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column, dtype=float)
    return np.asarray(column.to_numpy())


class Evaluator:
    """Evaluates the expressions of one setting, `key`, on a table and some extra names.

    As in Python, `and`, `or` and `where` guard what follows them: a missing value or a division by
    0 is an error only in the rows whose result depends on it.
    """

    def __init__(
        self,
        table: Table,
        key: str,
        warn: Warn,
        extra: Mapping[str, Any] | None = None,
        undefined_is_false: bool = False,
        tolerance: float = 1e-14,
        resolution: Mapping[str, float] | None = None,
    ) -> None:
        """`undefined_is_false` lets an isolated unit fail `treated_neighbors / neighbors > 0.5`.

        The sides of a comparison tie if they differ by `tolerance` times their size, or by what the
        rounding of their terms can explain. `resolution` adds so much error to some columns.
        """
        self.resolution = resolution or {}
        self.table = table
        self.key = key
        self.warn = warn
        self.extra = extra or {}
        self.undefined_is_false = undefined_is_false
        self.tolerance = tolerance

    @cached_property
    def _measured(self) -> Bools:
        """The rows that have values. What an expression gives for an erased person is arbitrary."""
        return ~self.table.erased if self.table.erased.any() else _EVERY_ROW

    def values(self, expression: Expression, needed: Bools = _EVERY_ROW) -> Values:
        """Evaluate an expression in every row. Only the `needed` rows can raise an error."""
        with np.errstate(all="ignore"):
            found = self._walk(expression.tree, expression, needed & self._measured)
        return np.broadcast_to(found, len(self.table))

    def numbers(self, text: str, needed: Bools = _EVERY_ROW) -> Floats:
        """Evaluate an expression to finite numbers in the `needed` rows, and 0 in the others."""
        expression = parse_expression(text)
        values = self._number(self.values(expression, needed), expression)
        if self._measured.ndim:
            values = np.where(self._measured, values, values[self._measured].mean())
        return self.finite(values if needed.all() else np.where(needed, values, 0.0), text)

    def numbers_or_missing(self, text: str) -> Floats:
        """Evaluate an expression to finite numbers, and to NaN where it needs a missing value."""
        known = ~self.table.erased
        while known.any():
            try:
                return np.where(known, self.numbers(text, known), np.nan)
            except _MissingValueError as error:
                known = known & ~error.rows
        return np.full(len(self.table), np.nan)

    def truths(self, text: str) -> Bools:
        """Evaluate a condition in every row."""
        expression = parse_expression(text)
        return self._truth(self.values(expression), expression, self._measured)

    def finite(self, values: Values, text: str) -> Floats:
        """Return the values of the expression `text`, or raise `InputError` if any is not
        finite."""
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"`{self.key}`: `{text}` is not a finite number in {self.table.place(bad)}. Look"
                " for a division by 0, the log of 0, or too large a power."
            )
        return values

    def _error(self, expression: Expression, reason: str) -> InputError:
        return InputError(f"`{self.key}`: in `{expression.text}`, {reason}")

    def _number(self, values: Values, expression: Expression) -> Values:
        if values.dtype.kind == "M":
            return np.asarray((values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
        if values.dtype.kind == "O":
            raise self._error(expression, f"text such as {values.flat[0]!r} is used as a number.")
        return values.astype(float) if values.dtype.kind in "bi" else values

    def _truth(self, values: Values, expression: Expression, needed: Bools) -> Bools:
        if values.dtype.kind != "b" and not (
            values.dtype.kind == "f" and (np.isin(values, (0, 1)) | ~needed).all()
        ):
            raise self._error(expression, "a condition such as `x > 0` is needed.")
        return values.astype(bool)

    def _column(self, name: str, needed: Bools, as_labels: bool) -> Values:
        """Labels that are numerals count as their numbers, unless they are wanted `as_labels`."""
        if name in self.extra:
            return np.asarray(self.extra[name])
        if as_labels:
            column = self.table.as_labels(name, self.key, self.warn)
        else:
            column = self.table.quantities(self.table.column(name, self.key, self.warn, False))
        if column.hasnans and (absent := column.isna().to_numpy() & needed).any():
            guard = f", or begin with `not missing({quoted(name)}) and`"
            error = _MissingValueError(
                f"`{self.key}`: `{column.name}` is missing in {self.table.place(absent)}. Fill it"
                f" in{guard if self.key.endswith('.where') else ''}."
            )
            error.rows = absent
            raise error
        return column_values(column)

    def _walk(self, node: ast.expr, expression: Expression, needed: Bools) -> Values:
        """`needed` marks the rows in which the value of this node matters."""

        def walk(child: ast.expr) -> Values:
            return self._walk(child, expression, needed)

        def number(child: ast.expr, rows: Bools = needed) -> Values:
            return self._number(self._walk(child, expression, rows), expression)

        def truth(child: ast.expr, rows: Bools = needed) -> Bools:
            return self._truth(self._walk(child, expression, rows), expression, rows)

        match node:
            case ast.Constant(value=str(text)):
                return np.array(text, dtype=object)
            case ast.Constant(value=int(value) | float(value)):
                return np.array(value if isinstance(value, bool) else float(value))
            case ast.Name() if name := expression.name_of(node):
                return self._column(name, needed, as_labels=False)
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                return np.asarray(~truth(inner))
            case ast.UnaryOp(op=sign, operand=inner):
                return np.asarray(-number(inner)) if isinstance(sign, ast.USub) else number(inner)
            case ast.BinOp(left=left, op=action, right=right):
                return np.asarray(_ARITHMETIC[type(action)](number(left), number(right)))  # type: ignore[operator]
            case ast.BoolOp(op=action, values=[first, *rest]):
                holds = truth(first)
                for part in rest:
                    if isinstance(action, ast.And):
                        holds = holds & truth(part, needed & holds)
                    else:
                        holds = holds | truth(part, needed & ~holds)
                return np.asarray(holds)
            case ast.Compare():
                return self._comparison(node, expression, needed)
            case ast.Call(func=ast.Name(id="C"), args=[inner]) if name := expression.name_of(inner):
                return self._column(name, needed, as_labels=True)
            case ast.Call(func=ast.Name(id="I" | "C"), args=[inner]):
                return walk(inner)
            case ast.Call(func=ast.Name(id="missing"), args=[inner]):
                return self._missing(expression.name_of(inner) or "")
            case ast.Call(func=ast.Name(id="where"), args=[test, yes, no]):
                holds = truth(test)
                return np.where(holds, number(yes, needed & holds), number(no, needed & ~holds))
            case ast.Call(func=ast.Name(id=function), args=arguments):
                return np.asarray(
                    (_FUNCTIONS.get(function) or getattr(np, function))(*map(number, arguments))
                )
        raise AssertionError("the allow-list let an unknown node through")

    def _missing(self, name: str) -> Bools:
        if name in self.extra:
            return np.array(False)
        column = self.table.column(name, self.key, self.warn, complete=False)
        return np.asarray(column.isna().to_numpy())

    def _comparison(self, node: ast.Compare, expression: Expression, needed: Bools) -> Bools:
        """A chain such as `0 < x <= 1`, or a test such as `x in [1, 2]`."""

        @cache
        def side(child: ast.expr) -> Values:
            if name := expression.name_of(child):
                return self._column(name, needed, as_labels=compares_text(node))
            return self._walk(child, expression, needed)

        def compare(left: ast.expr, action: ast.cmpop, right: ast.expr) -> Values:
            first, second = (self._integers(term, expression) for term in (left, right))
            if first is not None and second is not None:  # such as long ids
                return np.asarray(_COMPARISONS[type(action)](first, second))
            error = self._rounding([left, right], expression)
            holds = self._compare(side(left), action, side(right), error, expression, needed)
            if isinstance(action, ast.Eq | ast.NotEq) and not compares_text(node):
                equal = holds if isinstance(action, ast.Eq) else ~holds
                self._require_one_label(node, equal & needed, expression)
            return holds

        if isinstance(listed := node.comparators[0], ast.List | ast.Tuple):
            matches = [compare(node.left, ast.Eq(), item) for item in listed.elts]
            found = reduce(operator.or_, matches, False)
            return np.asarray(found != isinstance(node.ops[0], ast.NotIn))
        sides = [node.left, *node.comparators]
        return np.asarray(reduce(operator.and_, map(compare, sides, node.ops, sides[1:])))

    def _integers(self, node: ast.expr, expression: Expression) -> Values | int | None:
        """The exact values of a column of integers, or of a whole number as it is typed."""
        if isinstance(node, ast.Constant):
            whole = re.fullmatch(r"0|[1-9][0-9]*", str(node.value))
            return int(whole[0]) if whole else None
        name = expression.name_of(node)
        found = self.table.lookup(name) if name and name not in self.extra else None
        if found is None or self.table.frame[found].dtype != np.int64:
            return None
        return np.asarray(self.table.column(found, self.key, self.warn).to_numpy())

    def _rounding(self, terms: list[ast.expr], expression: Expression) -> Values:
        """How far the rounding of the numbers in these terms may have moved their sum.

        `year - 2020` has the error of a year, not that of a fraction. This is a running error
        bound (Higham 2002, Accuracy and Stability of Numerical Algorithms, section 3.3).
        """

        def size(node: ast.expr) -> Values:
            values = self._walk(node, expression, np.array(False))
            return np.asarray(np.abs(values) if values.dtype.kind in "fc" else 0.0)

        def error(node: ast.expr) -> Values:
            match node:
                case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
                    return np.asarray(error(left) + error(right))
                case ast.BinOp(left=left, op=ast.Mult(), right=right):
                    return np.asarray(error(left) * size(right) + size(left) * error(right))
                case ast.BinOp(left=left, op=ast.Div(), right=right):
                    return np.asarray((error(left) + size(node) * error(right)) / size(right))
                case ast.BinOp(left=left, op=ast.Pow(), right=right):
                    slope = np.nan_to_num(size(right) * size(node) / size(left))
                    return np.asarray(slope * error(left))
                case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=inner):
                    return error(inner)
                case ast.Call(func=ast.Name(id="abs" | "I" | "max" | "min"), args=arguments):
                    return np.asarray(reduce(np.maximum, map(error, arguments)))
                case ast.Name() if self.resolution:
                    name = self.table.lookup(expression.name_of(node) or "") or ""
                    return np.asarray(limits.ROUNDING * size(node) + self.resolution.get(name, 0))
            return np.asarray(limits.ROUNDING * size(node))

        plain = all(isinstance(term, ast.Name | ast.Constant) for term in terms)
        if (plain and not self.resolution) or not self.tolerance:
            return np.array(0.0)
        total = reduce(np.add, map(error, terms))
        return np.where(np.isfinite(total), total, 0.0)

    def _require_one_label(self, node: ast.Compare, equal: Bools, expression: Expression) -> None:
        """`site == 1.1` would pick the sites 1.1 and 1.10 alike."""
        names = {expression.name_of(part) for part in ast.walk(node)} - {None}
        name = names.pop() if len(names) == 1 else None
        if name is None or name in self.extra:
            return
        if (typed := self.table.spellings.get(self.table.find(name, self.key))) is not None:
            # Nothing else says that the column holds labels, so this may be what is meant.
            picked = sorted(typed.reindex(self.table.lines)[equal].dropna().unique())
            if len(picked) > 1:
                self.warn(
                    f"`{self.key}`: in `{expression.text}`, {' and '.join(picked)} count as one"
                    f" number. If they are labels, put the one that you mean in quotes."
                )
        if self.table.lookup(name) not in self.table.numerals:
            return
        labels = self.table.frame[self.table.find(name, self.key)][equal].dropna()
        if twins := self.table.equal_numerals(labels):
            raise self._error(
                expression,
                f"the labels {twins[0]} and {twins[1]} of `{name}` are the same number. Put the"
                f" one that you mean in quotes, as in '{twins[1]}'.",
            )

    def _compare(
        self,
        left: Values,
        action: ast.cmpop,
        right: Values,
        error: Values,
        expression: Expression,
        needed: Bools,
    ) -> Values:
        compare = _COMPARISONS[type(action)]
        kinds = left.dtype.kind + right.dtype.kind
        if kinds in ("fO", "Of") and isinstance(action, ast.Eq | ast.NotEq):
            left = _quoted_number(left)
            right = _quoted_number(right)
        if kinds == "OO":
            if not isinstance(action, ast.Eq | ast.NotEq):
                raise self._error(expression, "categories have no order. Use `==`, `!=` or `in`.")
            left = _folded(left)
            right = _folded(right)
            column, word = (left, right) if right.ndim == 0 else (right, left)
            if word.ndim == 0 and column.ndim and not (column == word).any():
                hint = suggestion(str(word), map(str, pd.unique(column)[:1000]))
                self.warn(
                    f"`{self.key}`: no row of {self.table.name} has the category '{word}'. {hint}"
                )
            return np.asarray(compare(left, right))
        if kinds in ("MO", "OM"):
            try:
                left = left.astype("datetime64[us]")
                right = right.astype("datetime64[us]")
            except ValueError:
                raise self._error(expression, "write a date as '2024-01-31'.") from None
        left = self._number(left, expression).real
        right = self._number(right, expression).real
        difference = left - right
        if np.isnan(difference).any() and not self.undefined_is_false:
            undefined = np.broadcast_to(np.isnan(difference) & needed, len(self.table))
            self.finite(np.where(undefined, np.nan, 0.0), expression.text)
        # Grid levels carry rounding, and 0.1 + 0.2 + 0.7 == 1 must hold for a mixture.
        scale = max(np.abs(side[np.isfinite(side)]).max(initial=0) for side in (left, right))
        tied = np.abs(difference) <= np.maximum(self.tolerance * scale, error)
        return np.asarray(compare(np.where(tied, 0.0, difference), 0))


def _quoted_number(side: Values) -> Values:
    """So that `site == '3'` also holds where every site's label is a plain number."""
    is_numeral = side.dtype.kind == "O" and side.ndim == 0 and _NUMERAL.fullmatch(side.item())
    return side.astype(float) if is_numeral else side


def _folded(text: Values) -> Values:
    codes, distinct = pd.factorize(text.ravel())
    words = np.array(
        [*(label_key(str(word)) for word in distinct), ""], dtype=object
    )  # −1 is missing
    return np.asarray(words[codes].reshape(text.shape))
