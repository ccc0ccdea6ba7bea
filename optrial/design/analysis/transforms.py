"""Taking predictions of a transformed response, such as log(y), back to the units of y.

If the errors are symmetric on the transformed scale, what comes back is the median of y.
"""

import ast
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from optrial.formulas.expression import parse_expression
from optrial.numerics.linalg import Floats

Inverse = Callable[[Floats], Floats]


class BackTransform(NamedTuple):
    """The measured column behind a response, and the monotone function that leads back to it."""

    column: str
    apply: Inverse


def _root(values: Floats, power: float) -> Floats:
    """The y with y**power equal to `values`. Beyond the power's range, it is the limit of y."""
    if power % 2 == 1 and power > 0:
        return np.asarray(np.sign(values) * np.abs(values) ** (1 / power))
    return np.asarray(values.clip(0) ** (1 / power))


_FUNCTIONS: dict[str, Inverse] = {
    "I": np.asarray,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "log1p": np.expm1,
    "sqrt": lambda values: _root(values, 0.5),
    "exp": lambda values: np.log(values.clip(0)),
    "expit": lambda values: scipy.special.logit(values.clip(0, 1)),
}


def back_transform(text: str) -> BackTransform | None:
    """The way back, if the expression is a chain of invertible steps on one column.

    Even powers and reciprocals are taken to be of positive numbers, so check it on the data.
    """
    expression = parse_expression(text)
    if len(expression.names) != 1:
        return None
    steps = []
    node = expression.tree
    while not expression.name_of(node):
        if (found := _step(node)) is None:
            return None
        inverse, node = found
        steps.append(inverse)

    def apply(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            for step in steps:
                values = step(np.asarray(values, dtype=float))
        return values

    return BackTransform(expression.names[0], apply)


def _number(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(value=int(value) | float(value)):
            return float(value)
        case ast.UnaryOp(op=ast.USub(), operand=inner) if (size := _number(inner)) is not None:
            return -size
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            top = _number(left)
            bottom = _number(right)
            return top / bottom if top is not None and bottom else None
    return None


def _step(node: ast.expr) -> tuple[Inverse, ast.expr] | None:
    """The inverse of the outermost operation, and what that operation is applied to."""
    match node:
        case ast.Call(func=ast.Name(id=name), args=[inner]) if name in _FUNCTIONS:
            return _FUNCTIONS[name], inner
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            return np.negative, inner
        case ast.BinOp(left=left, op=ast.Div(), right=ast.BinOp(op=ast.Sub()) as rest) if ast.dump(
            left
        ) == ast.dump(rest.right) and (whole := _number(rest.left)):
            return (lambda odds: whole / (1 + 1 / odds.clip(0))), left
        case ast.BinOp(left=left, op=operation, right=right):
            if (constant := _number(right)) is not None:
                inverse = _with_constant(operation, constant, on_the_right=True)
                return inverse and (inverse, left)
            if (constant := _number(left)) is not None:
                inverse = _with_constant(operation, constant, on_the_right=False)
                return inverse and (inverse, right)
    return None


def _with_constant(operation: ast.operator, c: float, on_the_right: bool) -> Inverse | None:
    match operation:
        case ast.Add():
            return lambda values: values - c
        case ast.Sub():
            return lambda values: values + c if on_the_right else c - values
        case ast.Mult() if c:
            return lambda values: values / c
        case ast.Div() if c:
            return lambda values: values * c if on_the_right else _root(values / c, -1)
        case ast.Pow() if c and on_the_right:
            return lambda values: _root(values, c)
    return None
