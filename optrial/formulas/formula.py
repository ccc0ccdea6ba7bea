"""Parsing model formulas, in the notation of Wilkinson and Rogers (1973, Applied Statistics 22).

Each factor is parsed as an expression. formulaic sees only placeholders and the operators between
them, so it evaluates none of the user's text.
"""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

from optrial import limits
from optrial.errors import InputError
from optrial.formulas.expression import NAME, NUMBER, STRING, Expression, parse_expression

_TOKEN = re.compile(rf"\s*(?:(?P<name>{NAME})(?P<call>\s*\()?|(?P<other>{NUMBER}|\*\*|\S))")
_BRACKET = re.compile(rf"{STRING}|`[^`]*`|[()]")
# Python operators with the formula operators' precedence, for sizing a formula.
_AS_PYTHON = {"+": "|", "-": "|", "*": "+", "/": "+", ":": "*", "**": "**", "(": "(", ")": ")"}
_MOST_WORK = 200_000


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `algebra` is its text with `factors[k]` replaced by `fk_`."""

    algebra: str
    factors: tuple[Expression, ...]
    squares: tuple[tuple[int, int], ...] = ()
    """The factors that `quadratic` added, each with the one that it squares."""

    @property
    def names(self) -> list[str]:
        """The columns that it uses, in order of appearance."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.names))


@lru_cache(maxsize=256)  # one run asks for the same formula a dozen times
def parse_formula(text: str) -> Formula:
    """Parse the right-hand side of a model formula, and expand any `quadratic(...)` in it."""
    limits.require_within(len(text), limits.EXPRESSION_CHARACTERS, "characters", "Shorten it.")
    text = text.strip().removeprefix("~")
    position = 0
    factors: dict[str, Expression] = {}
    tokens: list[str] = []
    squares: list[tuple[int, int]] = []

    def number(source: str) -> int:
        factor = parse_expression(source)
        identity = ast.dump(factor.tree) + repr(factor.names)
        factors.setdefault(identity, factor)
        return list(factors).index(identity)

    while token := _TOKEN.match(text, position):
        position = token.end()
        other = (token["other"] or "").replace("^", "**")
        if token["call"]:
            position = _closing(text, position)
        if token["call"] and token["name"] == "quadratic":
            sources = _arguments(text[token.end() : position - 1])
            mains = list(dict.fromkeys(map(number, sources)))
            squared = [(number(f"I({source}**2)"), number(source)) for source in sources]
            crossed = f"( {' + '.join(f'f{k}_' for k in mains)} )" + " ** 2" * (len(mains) > 1)
            tokens += f"( {crossed} + {' + '.join(f'f{k}_' for k, _ in squared)} )".split()
            squares += squared
        elif token["name"]:
            tokens.append(f"f{number(text[token.start('name') : position])}_")
        elif other in (*_AS_PYTHON, "0", "1") or (
            tokens[-1:] == ["**"] and re.fullmatch("[2-9]", other)
        ):
            tokens.append(other)
        else:
            raise InputError(f"`{other}` is not allowed in a formula: {_advice(other)}")
    _check_size(tokens, text)
    return Formula(" ".join(tokens), tuple(factors.values()), tuple(squares))


def _arguments(text: str) -> list[str]:
    """Split the arguments of `quadratic`. Each is a name, or one call such as log(x)."""
    found = []
    position = 0
    while (token := _TOKEN.match(text, position)) and token["name"]:
        end = _closing(text, token.end()) if token["call"] else token.end()
        found.append(text[token.start("name") : end])
        if not text[end:].strip():
            return found
        if not text[end:].lstrip().startswith(","):
            break
        position = text.index(",", end) + 1
    raise InputError("`quadratic` takes factors between commas, as in quadratic(a, b, log(c)).")


def _advice(symbol: str) -> str:
    if symbol == "~":
        return "give only the right-hand side."
    if symbol == ".":
        return "there is no attribute access. Put a name with a dot in `backticks`."
    return "terms are joined by + - * : and **. Put arithmetic inside I(), as in I(2*x)."


def _closing(text: str, position: int) -> int:
    depth = 1
    for bracket in _BRACKET.finditer(text, position):
        depth += {"(": 1, ")": -1}.get(bracket[0], 0)
        if depth == 0:
            return bracket.end()
    raise InputError("a bracket in the formula is never closed.")


def _check_size(tokens: list[str], text: str) -> None:
    signed = [
        token
        for before, token in zip(["(", *tokens], tokens, strict=False)
        if not (before == "(" and token in "+-")
    ]
    # A flat sum is a tuple, so that a long one does not make a deep tree.
    source = " ".join(_AS_PYTHON.get(token, token) for token in signed).replace("|", ",")
    try:
        if re.search(r",\s*(\)|$)|\(\s*\)|(^|[+*,(])\s*\+|[,(]\s*\*", source):
            raise SyntaxError
        work = _size(ast.parse(f"({source})", mode="eval").body) if source else _size(ast.Pass())
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(
            f"`{text[:100]}` cannot be read as a formula. Write terms like `1 + x + I(x**2) + a:b`,"
            " and put names with spaces in `backticks`."
        ) from None
    limits.require_within(work, _MOST_WORK, "products of terms", "Lower the formula's powers.")


def _size(node: ast.AST) -> float:
    if isinstance(node, ast.Name | ast.Constant):
        return 1.0
    if isinstance(node, ast.Tuple):
        return sum(map(_size, node.elts))
    if not isinstance(node, ast.BinOp):
        raise SyntaxError
    left = min(_size(node.left), 1e18)
    if not isinstance(node.op, ast.Pow):
        right = min(_size(node.right), 1e18)
        return left * right + (left + right if isinstance(node.op, ast.Add) else 0)
    if not isinstance(node.right, ast.Constant) or node.right.value == 0:
        raise SyntaxError
    if left == 1:
        raise InputError(
            "in a formula, `x**2` or `x^2` crosses x with itself and is just x. "
            "For the square, write `I(x**2)`."
        )
    return float(left ** ast.literal_eval(node.right))
