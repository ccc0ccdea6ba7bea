"""Compiles expressions, conditions and models to an expression graph.

The evaluator has already run on them, so they are known to be valid. A new function for expressions
gets its nodes in `_functions`.
"""

import ast
import itertools
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from optrial import limits
from optrial.formulas.expression import Expression, parse_expression
from optrial.formulas.model_matrix import ModelMatrix, Part
from optrial.models import graph as op
from optrial.models.coding import CodedRange
from optrial.models.factors import Factors
from optrial.models.graph import GraphBuilder
from optrial.models.regression import Regression
from optrial.numerics.linalg import Floats
from optrial.tables.table import fold

_OPPOSITES: dict[type[ast.cmpop], type[ast.cmpop]] = {
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
}


class _Side(NamedTuple):
    """One side of a comparison: the nodes of its value, and of a bound on its rounding error."""

    value: int
    error: int


class Condition(NamedTuple):
    """One of the conditions that define a region.

    The node `holds` is 1 where it is met. If it compares two numbers, it says that the node
    `margin` is ≤ 0; or is 0, if it is an `equality`; or is < 0, if it is `strict`.
    """

    holds: int
    margin: int | None = None
    equality: bool = False
    strict: bool = False


class Compiler:
    """Compiles expressions in the factors into one graph, which `builder` holds.

    `names` has the node of each factor, and `parameters` those of the last model's parameters.
    """

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self.builder = GraphBuilder(len(factors.names))
        self._words: dict[str, int] = {}
        self.parameters: list[int] = []
        self.names = {
            name: self.builder.table(
                variable, np.array(list(map(self._word, factors.labels[name])))
            )
            if name in factors.labels
            else variable
            for variable, name in enumerate(factors.names)
        }

    def _word(self, text: str) -> int:
        """The number that stands for a label, so that labels can be compared in the graph."""
        return self._words.setdefault(fold(text), len(self._words))

    def _spelling(self, name: str, names: dict[str, int]) -> str:
        """The name as `names` spells it, which may differ in case and spacing."""
        return (
            name if name in names else next(known for known in names if fold(known) == fold(name))
        )

    def expression(self, text: str, names: dict[str, int] | None = None) -> int:
        """The node of an expression in the factors, or else in the given `names`."""
        expression = parse_expression(text)
        return self._walk(expression.tree, expression, names or self.names)

    def conditions(self, text: str) -> Iterator[Condition]:
        """The parts of a condition that `and` joins, all of which must hold."""
        expression = parse_expression(text)
        return self._comparisons([_without_not(expression.tree)], expression)

    def alternatives(self, text: str) -> Iterator[list[Condition]]:
        """The condition as several lists of conditions. It holds if all of some list hold."""
        expression = parse_expression(text)
        ways = _disjuncts(_without_not(expression.tree))
        return (list(self._comparisons(way, expression)) for way in ways)

    def _comparisons(self, pending: list[ast.expr], expression: Expression) -> Iterator[Condition]:
        while pending:
            node = pending.pop(0)
            if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
                pending += node.values
            elif isinstance(node, ast.Compare) and not isinstance(node.ops[0], ast.In | ast.NotIn):
                sides = self._sides([node.left, *node.comparators], expression, self.names)
                yield from map(self._comparison, sides, node.ops, sides[1:])
            else:
                yield Condition(self._walk(node, expression, self.names))

    def _comparison(self, left: _Side, action: ast.cmpop, right: _Side) -> Condition:
        holds = self._compare(left, action, right)
        if isinstance(action, ast.NotEq):
            return Condition(holds)
        if isinstance(action, ast.Gt | ast.GtE):
            margin = self.builder.minus(right.value, left.value)
        else:
            margin = self.builder.minus(left.value, right.value)
        strict = isinstance(action, ast.Lt | ast.Gt)
        return Condition(holds, margin, isinstance(action, ast.Eq), strict)

    def _sides(
        self, sides: list[ast.expr], expression: Expression, names: dict[str, int]
    ) -> list[_Side]:
        """The sides of a comparison. Beside a number, a numeral in quotes is a number too."""
        nodes = [self._walk(side, expression, names) for side in sides]
        texts = [side.value if isinstance(side, ast.Constant) else None for side in sides]
        categories = {self.names[name] for name in self.factors.labels}
        if not categories.intersection(nodes) and not all(isinstance(text, str) for text in texts):
            nodes = [
                self.builder.constant(float(text)) if isinstance(text, str) else node
                for text, node in zip(texts, nodes, strict=True)
            ]
        errors = [self._cancellation(side, expression, names) for side in sides]
        return list(map(_Side, nodes, errors))

    def _cancellation(self, node: ast.expr, expression: Expression, names: dict[str, int]) -> int:
        """The error that a difference such as `year - 2020` leaves in an expression.

        It is the part of the evaluator's bound that a relative tolerance would miss, so that both
        find the same ties.
        """
        builder = self.builder

        def size(child: ast.expr) -> int:
            return _functions(builder)["abs"](self._walk(child, expression, names))

        def term(child: ast.expr) -> int:
            """A term's error. A plain power adds none, since a sum of squares cannot cancel."""
            if any(isinstance(part, ast.Pow | ast.Add | ast.Sub) for part in ast.walk(child)):
                return error(child)
            return builder.scaled(size(child), limits.ROUNDING)

        def error(child: ast.expr) -> int:
            match child:
                case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
                    return builder.sum(term(left), term(right))
                case ast.BinOp(left=left, op=ast.Mult(), right=right):
                    first = builder.product(error(left), size(right))
                    return builder.sum(first, builder.product(size(left), error(right)))
                case ast.BinOp(left=left, op=ast.Div(), right=right):
                    both = builder.sum(error(left), builder.product(size(child), error(right)))
                    return builder.product(both, builder.apply(op.DIVIDE, builder.one, size(right)))
                case ast.BinOp(left=left, op=ast.Pow(), right=right):
                    lowered = builder.minus(self._walk(right, expression, names), builder.one)
                    slope = builder.apply(op.POWER, size(left), lowered)
                    return builder.product(error(left), size(right), slope)
                case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=inner):
                    return error(inner)
                case ast.Call(func=ast.Name(id="abs" | "I" | "max" | "min"), args=arguments):
                    return reduce(partial(builder.apply, op.MAXIMUM), map(error, arguments))
            return builder.zero

        found = error(node)
        return builder.product(builder.apply(op.LESS, found, builder.constant(np.inf)), found)

    def rows(
        self, spec: Regression, matrix: ModelMatrix, ranges: dict[str, CodedRange]
    ) -> list[int]:
        """The nodes of a point's row, which `ModelAtPoints.rows` computes for a table.

        `matrix` says what the columns are. The rows of several responses follow one another.
        """
        builder = self.builder
        family = spec.distribution
        names = self._coded_names(ranges)
        if spec.mean is None and spec.parameters is None:
            return self._columns(matrix, names)
        self.parameters = list(map(builder.parameter, spec.guesses(matrix.terms)))
        if spec.mean is None:
            columns = self._columns(matrix, names)
            predictor = builder.sum(*map(builder.product, columns, self.parameters))
            weight = self.expression(family.root_weight_expression, {"eta": predictor})
            return [builder.product(column, self._for_trials(spec, weight)) for column in columns]
        names = dict(zip(matrix.terms, self.parameters, strict=True)) | names
        rows = []
        for text in spec.means:
            mean = self.expression(text, names)
            variance = self.expression(family.variance_expression, {"mu": mean})
            weight = builder.apply(op.POWER, variance, builder.constant(-0.5))
            weight = self._for_trials(spec, weight)
            for parameter in self.parameters:
                rows.append(builder.product(builder.derivatives([mean], parameter)[0], weight))
        return rows

    def predictors(
        self,
        spec: Regression,
        matrix: ModelMatrix | None,
        ranges: dict[str, CodedRange],
        values: Floats,
    ) -> list[int]:
        """The node of a formula's linear predictor, or of each mean, at these parameter values."""
        builder = self.builder
        names = self._coded_names(ranges)
        if matrix is not None:
            return [
                builder.sum(*map(builder.scaled, self._columns(matrix, names), values.tolist()))
            ]
        constants = map(builder.constant, values.tolist())
        names = dict(zip(map(str, spec.parameters or ()), constants, strict=True)) | names
        return [self.expression(text, names) for text in spec.means]

    def _coded_names(self, ranges: dict[str, CodedRange]) -> dict[str, int]:
        coded = {
            name: ends.coded_node(self.builder, self.names[name]) for name, ends in ranges.items()
        }
        return self.names | coded

    def _for_trials(self, spec: Regression, weight: int) -> int:
        return weight if spec.trials == 1 else self.builder.scaled(weight, spec.trials**0.5)

    def _columns(self, matrix: ModelMatrix, names: dict[str, int]) -> list[int]:
        return [
            self.builder.product(*(self._part(part, names) for part in parts))
            for parts in matrix.parts
        ]

    def _part(self, part: Part, names: dict[str, int]) -> int:
        """The node of one part of a column: a numeric expression, or a category's contrast."""
        builder = self.builder
        factor = part.factor
        node = self._walk(factor.tree, factor, names)
        if part.by_level is None:
            return node
        for name in (self._spelling(name, names) for name in factor.names):
            if node == names[name] and name in self.factors.labels:
                weights = [part.by_level.get(label, np.nan) for label in self.factors.labels[name]]
                return builder.table(self.factors.names.index(name), np.array(weights))
        numbers = [float({"True": 1, "False": 0}.get(label, label)) for label in part.by_level]
        matches = [builder.apply(op.EQUAL, node, builder.constant(number)) for number in numbers]
        # The log makes the row infinite at a value that was not a level in the sample.
        weighted = builder.sum(*map(builder.scaled, matches, part.by_level.values()))
        return builder.sum(weighted, builder.apply(op.LOG, builder.sum(*matches)))

    def _compare(self, left: _Side, action: ast.cmpop, right: _Side) -> int:
        builder = self.builder
        error = builder.sum(left.error, right.error)

        def below(first: _Side, second: _Side) -> int:
            return builder.apply(op.LESS, builder.sum(first.value, error), second.value)

        if isinstance(action, ast.Lt | ast.GtE):
            holds = below(left, right)
        elif isinstance(action, ast.Gt | ast.LtE):
            holds = below(right, left)
        elif error == builder.zero:
            holds = builder.apply(op.EQUAL, left.value, right.value)
        else:
            neither = (
                builder.minus(builder.one, test)
                for test in (below(left, right), below(right, left))
            )
            holds = builder.product(*neither)
        negated = isinstance(action, ast.NotEq | ast.LtE | ast.GtE)
        return builder.minus(builder.one, holds) if negated else holds

    def _walk(self, node: ast.expr, expression: Expression, names: dict[str, int]) -> int:
        """The node of a part of an expression's syntax tree."""
        builder = self.builder

        def walk(child: ast.expr) -> int:
            return self._walk(child, expression, names)

        def either(options: Iterator[int]) -> int:
            return builder.minus(
                builder.one, builder.product(*(builder.minus(builder.one, o) for o in options))
            )

        match node:
            case ast.Constant(value=str(text)):
                return builder.constant(self._word(text))
            case ast.Constant(value=int(value) | float(value)):
                return builder.constant(value)
            case ast.Name(id=placeholder):
                return names[self._spelling(expression.names[int(placeholder[1:])], names)]
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                return builder.minus(builder.one, walk(inner))
            case ast.UnaryOp(op=sign, operand=inner):
                return builder.scaled(walk(inner), -1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left=left, op=action, right=right):
                return _functions(builder)[type(action).__name__](walk(left), walk(right))
            case ast.BoolOp(op=action, values=parts):
                return (
                    builder.product(*map(walk, parts))
                    if isinstance(action, ast.And)
                    else either(map(walk, parts))
                )
            case ast.Compare(
                left=left, ops=[action], comparators=[ast.List(elts=items) | ast.Tuple(elts=items)]
            ):
                tested, *listed = self._sides([left, *items], expression, names)
                among = either(self._compare(tested, ast.Eq(), item) for item in listed)
                return among if isinstance(action, ast.In) else builder.minus(builder.one, among)
            case ast.Compare(left=left, ops=actions, comparators=rest):
                sides = self._sides([left, *rest], expression, names)
                return builder.product(*map(self._compare, sides, actions, sides[1:]))
            case ast.Call(func=ast.Name(id=function), args=arguments):
                return _functions(builder)[function](*map(walk, arguments))
        raise AssertionError("the allow-list let an unknown node through")


def _without_not(node: ast.expr, negated: bool = False) -> ast.expr:
    """The same condition with `not` moved inwards, so that `not x > 5` becomes `x <= 5`."""
    match node:
        case ast.UnaryOp(op=ast.Not(), operand=inner):
            return _without_not(inner, not negated)
        case ast.BoolOp(op=action, values=parts):
            every = isinstance(action, ast.And) != negated
            inner_parts = [_without_not(part, negated) for part in parts]
            return ast.BoolOp(ast.And() if every else ast.Or(), inner_parts)
        case ast.Compare(left=left, ops=actions, comparators=rest) if negated:
            links: list[ast.expr] = [
                ast.Compare(first, [_OPPOSITES[type(action)]()], [second])
                for first, action, second in zip([left, *rest], actions, rest, strict=False)
            ]
            return links[0] if len(links) == 1 else ast.BoolOp(ast.Or(), links)
    return ast.UnaryOp(ast.Not(), node) if negated else node


def _disjuncts(node: ast.expr) -> Iterator[list[ast.expr]]:
    """The condition in disjunctive normal form: `and` multiplied out over `or` and `in`."""
    match node:
        case ast.BoolOp(op=ast.Or(), values=parts):
            for part in parts:
                yield from _disjuncts(part)
        case ast.BoolOp(values=parts):
            each = (list(itertools.islice(_disjuncts(part), 100)) for part in parts)
            yield from (list(itertools.chain(*way)) for way in itertools.product(*each))
        case ast.Compare(
            left=left, ops=[ast.In()], comparators=[ast.List(elts=items) | ast.Tuple(elts=items)]
        ):
            for item in items:
                yield [ast.Compare(left, [ast.Eq()], [item])]
        case _:
            yield [node]


def _functions(builder: GraphBuilder) -> dict[str, Callable[..., int]]:
    """For each operator and function of an expression, what builds its node."""
    apply = builder.apply
    scaled = builder.scaled
    one = builder.one

    def negative(a: int) -> int:
        return scaled(a, -1.0)

    def floored(a: int, b: int) -> int:
        return apply(op.FLOOR, apply(op.DIVIDE, a, b))

    return {
        "Add": builder.sum,
        "Sub": builder.minus,
        "Mult": builder.product,
        "Div": lambda a, b: apply(op.DIVIDE, a, b),
        "Pow": lambda a, b: apply(op.POWER, a, b),
        "Mod": lambda a, b: builder.minus(a, builder.product(b, floored(a, b))),
        "FloorDiv": floored,
        "I": lambda a: a,
        "C": lambda a: a,
        "abs": lambda a: apply(op.MAXIMUM, apply(op.MAXIMUM, builder.zero, a), negative(a)),
        "ceil": lambda a: negative(apply(op.FLOOR, negative(a))),
        "cos": builder.cosine,
        "exp": lambda a: apply(op.EXP, a),
        "expit": lambda a: apply(op.EXPIT, a),
        "floor": lambda a: apply(op.FLOOR, a),
        "log": lambda a: apply(op.LOG, a),
        "log10": lambda a: scaled(apply(op.LOG, a), 1 / np.log(10)),
        "log1p": lambda a: apply(op.LOG, builder.sum(one, a)),
        "log2": lambda a: scaled(apply(op.LOG, a), 1 / np.log(2)),
        "max": lambda a, b: apply(op.MAXIMUM, a, b),
        "min": lambda a, b: negative(apply(op.MAXIMUM, negative(a), negative(b))),
        "missing": lambda a: builder.zero,  # a factor always has a setting
        "sin": lambda a: apply(op.SIN, a),
        "sqrt": lambda a: apply(op.POWER, a, builder.constant(0.5)),
        "tan": lambda a: apply(op.DIVIDE, apply(op.SIN, a), builder.cosine(a)),
        "tanh": lambda a: builder.minus(
            apply(op.EXPIT, scaled(a, 2.0)), apply(op.EXPIT, scaled(a, -2.0))
        ),
        "where": builder.choice,
    }
