"""A formula's effects: its columns grouped by term, with factors on [−1, 1] and effect coding.

In that coding a main effect is the slope at the centre of the region, averaged over any categories.
"""

import ast
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from optrial.formulas.expression import Expression, is_call
from optrial.formulas.model_matrix import ModelMatrix, Part, has_intercept, helmert
from optrial.models.regression import Regression
from optrial.models.standardised import model_for_tests
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.table import Table, fold

INTERCEPT = "Intercept"


class CodedEffects(NamedTuple):
    """The model in the units in which its effects are tested."""

    matrix: ModelMatrix
    effects: list[str]
    """The effect that each column belongs to."""
    contrasts: dict[str, Floats]
    """What is tested, for the effects for which that is not simply their own coefficients."""
    constant: Ints
    """The columns that add up to a constant in place of an intercept, as a mixture's do."""

    @property
    def parts(self) -> dict[str, tuple[Part, ...]]:
        """What each effect is a product of."""
        return dict(zip(self.effects, self.matrix.parts, strict=True))

    def formula(self, kept: Collection[str], original: str) -> str:
        """The `original` formula with only these effects."""
        products = [parts for effect, parts in self.parts.items() if effect in kept and parts]
        terms = [":".join(part.factor.text for part in parts) for parts in products]
        return " + ".join(["1" if has_intercept(original) else "0", *terms])


def coded_effects(spec: Regression, points: Table, candidates: int) -> CodedEffects:
    """The effects at `points`, whose first rows are the `candidates`."""
    coded, constant = model_for_tests(spec, points, candidates)
    effects = [
        ":".join(part.factor.text.strip("`") for part in parts) or INTERCEPT
        for parts in coded.parts
    ]
    contrasts = _contrasts(coded, effects, constant, candidates) if len(constant) > 1 else {}
    return CodedEffects(coded, effects, contrasts, constant)


def _contrasts(
    coded: ModelMatrix, effects: list[str], levels: Ints, count: int
) -> dict[str, Floats]:
    """The contrasts to test if the columns `levels` sum to a constant, in place of an intercept.

    Only the differences between those columns are effects. The first `count` rows are candidates.
    """
    units = np.eye(len(effects))
    half_ranges = np.ptp(coded.values[:count], axis=0) / 2
    if len({effects[k] for k in levels}) == 1:  # a category
        across = [helmert(len(levels), k) / len(levels) for k in range(1, len(levels))]
        return {effects[levels[0]]: np.array(across) @ units[levels]}
    components = {part.factor.text for k in levels for part in coded.parts[k]}
    found = {
        effects[k]: units[[k]] * half_ranges[k]
        for k, parts in enumerate(coded.parts)
        if effects.count(effects[k]) == 1 and components & {part.factor.text for part in parts}
    }
    for k in levels:
        found[effects[k]] = (units[[k]] - units[levels[levels != k]].mean(axis=0)) * half_ranges[k]
    return found


def monomial(parts: Sequence[Part]) -> Counter[str]:
    """An effect as powers of factors, so that `I(x**2):y` contains `x`, `y` and `x:y`."""
    return sum((_powers(part.factor.tree, part.factor) for part in parts), Counter())


def _powers(node: ast.expr, factor: Expression) -> Counter[str]:
    match node:
        case ast.Call(args=[inner]) if is_call(node, "I") or is_call(node, "C"):
            return _powers(inner, factor)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _powers(left, factor) + _powers(right, factor)
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(power))) if power > 0:
            return Counter({name: k * power for name, k in _powers(left, factor).items()})
        case ast.Constant():
            return Counter()
    names = [fold(name) for part in ast.walk(node) if (name := factor.name_of(part))]
    # Each expression numbers its own columns, so only their names and the shape can be compared.
    return Counter([repr((re.sub(r"_\d+", "_", ast.unparse(node)), names))])
