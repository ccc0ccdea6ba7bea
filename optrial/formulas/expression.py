"""Parsing expressions, and checking them against the list of allowed syntax and functions.

They are evaluated by walking their syntax tree, never by `eval`.
"""

import ast
import keyword
import re
from dataclasses import dataclass

from optrial import limits
from optrial.errors import InputError

FUNCTIONS = {
    **dict.fromkeys(["abs", "ceil", "cos", "exp", "expit", "floor", "log", "log10", "log1p"], 1),
    **dict.fromkeys(["log2", "sin", "sqrt", "tan", "tanh", "missing", "I", "C"], 1),
    "max": 2,
    "min": 2,
    "where": 3,
}
"""The functions that may be called, with how many arguments each takes."""

_NODES = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.UAdd, ast.USub),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn, ast.Load),
    *(ast.And, ast.Or, ast.Not, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Name),
)
_WORDS = {"and", "or", "not", "in", "True", "False"}
_DEEPEST = 200
STRING = r"""'[^']*'|"[^"]*\""""
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = r"""`[^`]+`|[^\s0-9!-/:-@\[-^`{-~][^\s!-/:-@\[-^`{-~]*"""
"""A name in backticks, or a run of anything but ASCII punctuation, so that every script works."""
_TOKEN = re.compile(rf"(?P<text>{STRING})|(?P<number>{NUMBER})|(?P<name>{NAME})(?P<call>\s*\()?|\^")


@dataclass(frozen=True)
class Expression:
    """A parsed expression. In its syntax `tree`, the column `names[k]` is called `_k`."""

    text: str
    tree: ast.expr
    names: tuple[str, ...]

    def name_of(self, node: ast.AST) -> str | None:
        """The column that this node of the tree stands for, if it is a plain name."""
        is_column = isinstance(node, ast.Name) and node.id.startswith("_")
        return self.names[int(ast.unparse(node)[1:])] if is_column else None

    def names_given_to(self, function: str) -> set[str]:
        """The columns that are the whole argument of this function, as in `missing(age)`."""
        calls = [node for node in ast.walk(self.tree) if is_call(node, function)]
        return {name for call in calls if (name := self.name_of(_argument(call)))}

    def names_by_use(self) -> tuple[set[str], set[str]]:
        """The columns that are used as labels, and those that are used for their values.

        A label is the argument of `C`, or is compared with quoted text. Asking whether a column is
        `missing` is neither use.
        """
        as_labels: list[ast.AST] = []
        asked: list[ast.AST] = []
        for node in ast.walk(self.tree):
            if is_call(node, "C"):
                as_labels.append(_argument(node))
            elif is_call(node, "missing"):
                asked.append(_argument(node))
            elif isinstance(node, ast.Compare) and compares_text(node):
                as_labels += [node.left, *node.comparators]
        others = [node for node in ast.walk(self.tree) if node not in as_labels + asked]
        labels = {name for node in as_labels if (name := self.name_of(node))}
        return labels, {name for node in others if (name := self.name_of(node))}


def quoted(name: str) -> str:
    """Put a column's name in backticks if an expression needs them."""
    return name if name.isidentifier() and name not in _WORDS else f"`{name}`"


def is_call(node: ast.AST, function: str) -> bool:
    """Whether this node calls the named function."""
    return isinstance(node, ast.Call) and ast.unparse(node.func) == function


def _argument(call: ast.AST) -> ast.expr:
    assert isinstance(call, ast.Call)
    return call.args[0]


def compares_text(comparison: ast.Compare) -> bool:
    """Whether it tests for equality with quoted text, as `site == '1.10'` does."""
    if not isinstance(comparison.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
        return False
    sides = [comparison.left, *comparison.comparators]
    items = [item for side in sides for item in getattr(side, "elts", [side])]
    return any(isinstance(item, ast.Constant) and isinstance(item.value, str) for item in items)


def parse_expression(text: str) -> Expression:
    """Parse an expression. Any syntax or function that is not allowed raises `InputError`."""
    limits.require_within(len(text), limits.EXPRESSION_CHARACTERS, "characters", "Shorten it.")
    names: dict[str, int] = {}

    def rewrite(token: re.Match[str]) -> str:
        name = token["name"]
        call = token["call"] or ""
        if token["text"]:
            return repr(token["text"][1:-1])
        if name is None:
            return f"{token['number']} " if token["number"] else "**"
        if name in _WORDS or (call and name in FUNCTIONS):
            return token[0]
        if call:
            raise InputError(
                f"the function `{name}` is not allowed. The functions are {', '.join(FUNCTIONS)}."
            )
        return f" _{names.setdefault(name.strip('`'), len(names))} "

    try:
        tree = ast.parse(_TOKEN.sub(rewrite, " ".join(text.splitlines())).strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, UnicodeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{_shown(text)} is not allowed: {_syntax_advice(text, names)}") from None
    _check(tree, text, 0)
    return Expression(text, tree, tuple(names))


def _shown(text: str) -> str:
    return f"`{text}`" if len(text) < 120 else f"`{text[:100]}…`"


def _syntax_advice(text: str, names: dict[str, int]) -> str:
    if re.search(r"[^=!<>]=[^=]", text):
        return "write `==` to compare."
    if re.search(r"&&|\|\||!(?!=)", text):
        return "write `and`, `or` and `not`."
    if any(keyword.iskeyword(name) for name in names):
        return (
            "only arithmetic, comparisons and `and`/`or`/`not` are. Use where(test, a, b) to"
            " choose."
        )
    return "it cannot be read. Check its brackets, and put names with spaces in `backticks`."


def _check(node: ast.AST, text: str, depth: int) -> None:
    def refuse(reason: str) -> InputError:
        return InputError(f"{_shown(text)} is not allowed: {reason}")

    if depth > _DEEPEST:
        raise refuse(f"it is nested more than {_DEEPEST} deep.")
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name not in FUNCTIONS or node.keywords or len(node.args) != FUNCTIONS[name]:
            raise refuse(
                f"`{name}` takes {FUNCTIONS[name]} plain argument(s)."
                if name in FUNCTIONS
                else "only the listed functions can be called."
            )
        if name == "missing" and not isinstance(node.args[0], ast.Name):
            raise refuse("`missing` takes the name of a column.")
        children = list(node.args)
    elif isinstance(node, ast.Compare):
        children = [node.left, *node.ops]
        for operator, side in zip(node.ops, node.comparators, strict=True):
            listed = isinstance(side, ast.List | ast.Tuple)
            if listed != isinstance(operator, ast.In | ast.NotIn) or (listed and len(node.ops) > 1):
                raise refuse("a list in brackets goes with a single `in` or `not in`.")
            children += side.elts if isinstance(side, ast.List | ast.Tuple) else [side]
    elif isinstance(node, ast.Constant):
        if not isinstance(node.value, int | float | str) or len(str(node.value)) > 300:
            raise refuse("literals are numbers and quoted text, of at most 300 characters.")
    elif isinstance(node, ast.Attribute):
        raise refuse("there is no attribute access. Put a name with a dot in `backticks`.")
    elif isinstance(node, ast.BitAnd | ast.BitOr | ast.Invert):
        raise refuse("write `and`, `or` and `not`.")
    elif not isinstance(node, _NODES) or (isinstance(node, ast.Name) and not node.id[1:].isdigit()):
        raise refuse("only names, literals, arithmetic, comparisons and the listed functions are.")
    for child in children:
        _check(child, text, depth + 1)
