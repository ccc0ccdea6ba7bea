"""Hashing each top-level definition of a module, and finding the names that it uses."""

import ast
import hashlib
import re
from collections.abc import Iterator, Sequence
from importlib.util import resolve_name
from typing import NamedTuple

EFFECTS = "<module>"
"""Stands for the statements that define nothing, and so may affect anything."""


class Definition(NamedTuple):
    """One top-level name of a module: the hash of its syntax tree, and what it depends on."""

    digest: str
    uses: Sequence[str] = ()
    """Dotted names. They may go on past a definition, to one of its attributes."""
    files: Sequence[str] = ()
    """The templates that it names."""
    origin: str | None = None
    """For an imported name, the dotted name that it stands for."""
    starred: Sequence[str] = ()
    """For EFFECTS, the modules from which every name is imported."""


def hash_definitions(source: bytes, module: str, is_package: bool) -> dict[str, Definition]:
    """Hash a module's definitions and imports, by name. Other statements come under EFFECTS."""
    package = module if is_package else module.rpartition(".")[0]
    statements: dict[str, list[ast.stmt]] = {EFFECTS: []}
    found = {}
    starred = []
    loaded = []
    for node in _WithoutDocs().visit(ast.parse(source)).body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name, origin in _bindings(node, package):
                if name == "*":
                    starred.append(origin.removesuffix(".*"))
                else:
                    found[name] = Definition(origin, origin=origin)
            loaded += [f"{a.name}.{EFFECTS}" for a in node.names if isinstance(node, ast.Import)]
        else:
            for name in _defined_by(node) or [EFFECTS]:
                statements.setdefault(name, []).append(node)
    for name, nodes in statements.items():
        found[name] = _definition(nodes, module, package)
    effects = found[EFFECTS]
    return found | {EFFECTS: effects._replace(uses=[*effects.uses, *loaded], starred=starred)}


class _WithoutDocs(ast.NodeTransformer):
    """Removes docstrings and functions' annotations. Those of fields stay, since they can
    matter."""

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.AST | None:
        for_types = isinstance(node.test, ast.Name) and node.test.id == "TYPE_CHECKING"
        return None if for_types and not node.orelse else self.generic_visit(node)

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        # What a stage declares about itself does not change what it computes.
        node.decorator_list = [
            d for d in node.decorator_list if not ast.unparse(d).startswith("stage(")
        ]
        return self.generic_visit(node)


def _bindings(node: ast.Import | ast.ImportFrom, package: str) -> Iterator[tuple[str, str]]:
    """Each name that an import binds, and the dotted name that it stands for."""
    for alias in node.names:
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield alias.asname or alias.name, f"{base}.{alias.name}"
        else:
            top = alias.name.partition(".")[0]
            yield (alias.asname, alias.name) if alias.asname else (top, top)


def _defined_by(node: ast.stmt) -> list[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    if not isinstance(node, ast.Assign | ast.AnnAssign):
        return []
    targets = node.targets if isinstance(node, ast.Assign) else [node.target]
    parts = [part for t in targets for part in (t.elts if isinstance(t, ast.Tuple) else [t])]
    names = [part.id for part in parts if isinstance(part, ast.Name)]
    return names if len(names) == len(parts) else []


def _definition(nodes: list[ast.stmt], module: str, package: str) -> Definition:
    everything = [inner for node in nodes for inner in ast.walk(node)]
    imports = [node for node in everything if isinstance(node, ast.Import | ast.ImportFrom)]
    bindings = [binding for node in imports for binding in _bindings(node, package)]
    inside = {id(node.value) for node in everything if isinstance(node, ast.Attribute)}
    uses = {origin for _, origin in bindings if "." in origin}
    for node in everything:
        if id(node) not in inside and (chain := _dotted(node)):
            origins = [origin for name, origin in bindings if name == chain[0]]
            uses |= {".".join([first, *chain[1:]]) for first in [*origins, f"{module}.{chain[0]}"]}
    texts = [node.value for node in everything if isinstance(node, ast.Constant)]
    files = [text for text in texts if isinstance(text, str) and re.fullmatch(r"\w+\.html", text)]
    digest = hashlib.sha256("".join(map(ast.dump, nodes)).encode()).hexdigest()[:20]
    return Definition(digest, sorted(uses), files)


def _dotted(node: ast.AST) -> list[str]:
    """["a", "b"] for the expression a.b, and nothing for any other kind."""
    if isinstance(node, ast.Attribute):
        return [*chain, node.attr] if (chain := _dotted(node.value)) else []
    return [node.id] if isinstance(node, ast.Name) else []
