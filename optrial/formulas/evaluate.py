"""Evaluating an allowed expression on columns, by walking its tree."""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.errors import InputError, suggestion
from optrial.formulas.expression import Expression, parse_expression
from optrial.numerics.linalg import Bools, Floats
from optrial.tables.table import Table, Warn, fold

Values = np.ndarray
"""Numbers (complex when differentiating), booleans, dates, or text in an object array."""


def _sum(left: Values, right: Values) -> Values:
    """0.1 + 0.2 - 0.3 is 0. Its rounding would otherwise pass for a cost, or for a regressor."""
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
    if pd.api.types.is_bool_dtype(column):
        return np.asarray(column, dtype=bool)
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column, dtype=float)
    return np.asarray(column.to_numpy())


class Evaluator:
    """Evaluates the expressions of one setting, `key`, on a table and some extra names."""

    def __init__(
        self,
        table: Table,
        key: str,
        warn: Warn,
        extra: Mapping[str, Any] | None = None,
        undefined_is_false: bool = False,
        tolerance: float = 1e-14,
    ) -> None:
        """`undefined_is_false` lets an isolated unit fail `treated_neighbors / neighbors > 0.5`."""
        self.table, self.key, self.warn, self.extra = table, key, warn, extra or {}
        self.undefined_is_false, self.tolerance = undefined_is_false, tolerance

    def values(self, expression: Expression) -> Values:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._walk(expression.tree, expression), len(self.table))

    def numbers(self, text: str) -> Floats:
        expression = parse_expression(text)
        return self.finite(self._number(self.values(expression), expression), text)

    def truths(self, text: str) -> Bools:
        expression = parse_expression(text)
        return self._truth(self.values(expression), expression)

    def finite(self, values: Values, text: str) -> Floats:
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

    def _truth(self, values: Values, expression: Expression) -> Bools:
        if values.dtype.kind != "b" and not (
            values.dtype.kind == "f" and np.isin(values, (0, 1)).all()
        ):
            raise self._error(expression, "a condition such as `x > 0` is needed.")
        return values.astype(bool)

    def _walk(self, node: ast.expr, expression: Expression) -> Values:
        def walk(child: ast.expr) -> Values:
            return self._walk(child, expression)

        def number(child: ast.expr) -> Values:
            return self._number(walk(child), expression)

        def truth(child: ast.expr) -> Bools:
            return self._truth(walk(child), expression)

        match node:
            case ast.Constant(value=str(text)):
                return np.array(text, dtype=object)
            case ast.Constant(value=int(value) | float(value)):
                return np.array(value if isinstance(value, bool) else float(value))
            case ast.Name(id=placeholder):
                name = expression.names[int(placeholder[1:])]
                if name in self.extra:
                    return np.asarray(self.extra[name])
                return column_values(self.table.column(name, self.key, self.warn))
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                return np.asarray(~truth(inner))
            case ast.UnaryOp(op=sign, operand=inner):
                return np.asarray(-number(inner)) if isinstance(sign, ast.USub) else number(inner)
            case ast.BinOp(left=left, op=action, right=right):
                return np.asarray(_ARITHMETIC[type(action)](number(left), number(right)))  # type: ignore[operator]
            case ast.BoolOp(op=action, values=parts):
                join = operator.and_ if isinstance(action, ast.And) else operator.or_
                return np.asarray(reduce(join, map(truth, parts)))
            case ast.Compare(
                left=left, ops=[action], comparators=[ast.List(elts=items) | ast.Tuple(elts=items)]
            ):
                matches = [
                    self._compare(walk(left), ast.Eq(), walk(item), expression) for item in items
                ]
                return np.asarray(
                    reduce(operator.or_, matches, False) != isinstance(action, ast.NotIn)
                )
            case ast.Compare(left=left, ops=actions, comparators=rest):
                sides = [walk(side) for side in (left, *rest)]
                steps = zip(sides, actions, sides[1:], strict=False)
                return np.asarray(
                    reduce(operator.and_, (self._compare(*step, expression) for step in steps))
                )
            case ast.Call(func=ast.Name(id="I" | "C"), args=[inner]):
                return walk(inner)
            case ast.Call(func=ast.Name(id="where"), args=[test, yes, no]):
                return np.where(truth(test), number(yes), number(no))
            case ast.Call(func=ast.Name(id=function), args=arguments):
                return np.asarray(
                    (_FUNCTIONS.get(function) or getattr(np, function))(*map(number, arguments))
                )
        raise AssertionError("the allow-list let an unknown node through")

    def _compare(
        self, left: Values, action: ast.cmpop, right: Values, expression: Expression
    ) -> Values:
        compare, kinds = _COMPARISONS[type(action)], left.dtype.kind + right.dtype.kind
        if kinds == "OO":
            if not isinstance(action, ast.Eq | ast.NotEq):
                raise self._error(expression, "categories have no order. Use `==`, `!=` or `in`.")
            left, right = _folded(left), _folded(right)
            column, word = (left, right) if right.ndim == 0 else (right, left)
            if word.ndim == 0 and column.ndim and not (column == word).any():
                hint = suggestion(str(word), map(str, pd.unique(column)[:1000]))
                self.warn(
                    f"`{self.key}`: no row of {self.table.name} has the category '{word}'. {hint}"
                )
            return np.asarray(compare(left, right))
        if kinds in ("MO", "OM"):
            try:
                left, right = left.astype("datetime64[us]"), right.astype("datetime64[us]")
            except ValueError:
                raise self._error(expression, "write a date as '2024-01-31'.") from None
        left, right = self._number(left, expression).real, self._number(right, expression).real
        difference = left - right
        if np.isnan(difference).any() and not self.undefined_is_false:
            self.finite(np.broadcast_to(difference, len(self.table)), expression.text)
        # Grid levels carry rounding, and 0.1 + 0.2 + 0.7 == 1 must hold for a mixture.
        scale = max(np.abs(side[np.isfinite(side)]).max(initial=0) for side in (left, right))
        return np.asarray(
            compare(np.where(np.abs(difference) <= self.tolerance * scale, 0.0, difference), 0)
        )


def _folded(text: Values) -> Values:
    codes, distinct = pd.factorize(text.ravel())
    words = np.array([fold(str(word)) for word in distinct], dtype=object)
    return np.asarray(words[codes].reshape(text.shape))
