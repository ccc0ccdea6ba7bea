"""A YAML reader without the usual surprises.

`no` and `01` are text, `1e-3` is a number, and a repeated key is an error.
"""

import re
from typing import Any

import yaml

from optrial import limits
from optrial.errors import InputError

KeyPath = tuple[str, ...]

_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,29}(_[0-9]{3})*)")
_FLOAT = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TREATMENT_LEVEL = re.compile(r"(sweep\.)?assign(\.[0-9]+)?\.factorial\..+\.[0-9]+")
"""The dotted key of a level in `assign.factorial`. It names arms, so it stays as typed."""


def parse_yaml(text: str, source: str, under: KeyPath = ()) -> tuple[Any, dict[KeyPath, int]]:
    """Parse YAML, and return the data and the line of each key.

    `source` names it in errors. If the text is the value of one key of a spec, `under` is that key.
    """
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):  # before anything recurses
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            limits.require_within(depth, limits.SPEC_DEPTH, f"levels in {source}", "Flatten it.")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        advice = "Indent with spaces, and put quotes around text that has a colon or a backtick."
        raise InputError(
            f"{source}, line {mark.line + 1 if mark else 1}: {error.problem}. {advice}"
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not YAML: {' '.join(str(error).split())}") from None
    builder = _Builder(source, under)
    return (None if root is None else builder.build(root, ())), builder.lines


def _scalar(node: yaml.ScalarNode) -> Any:
    text = node.value
    if node.style:
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text


class _Builder:
    def __init__(self, source: str, under: KeyPath) -> None:
        self.source = source
        self.under = under
        self.nodes = 0
        self.lines: dict[KeyPath, int] = {}

    def build(self, node: yaml.Node, path: KeyPath) -> Any:
        self.nodes += 1
        what = f"values in {self.source} once its aliases are expanded"
        advice = "Use fewer aliases."
        limits.require_within(self.nodes, limits.SPEC_NODES, what, advice)
        limits.require_within(len(path), limits.SPEC_DEPTH, f"levels in {self.source}", advice)
        self.lines.setdefault(path, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            level = _TREATMENT_LEVEL.fullmatch(".".join((*self.under, *path)))
            return node.value if level else _scalar(node)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        items = [self.build(item, (*path, str(k))) for k, item in enumerate(node.value)]
        levels = "factors" in path[-3:] and all(isinstance(n, yaml.ScalarNode) for n in node.value)
        if levels and any(type(item) not in (int, float) for item in items):
            return [item.value for item in node.value]  # names of categories, exactly as typed
        return items

    def _mapping(self, node: yaml.MappingNode, path: KeyPath) -> dict[str, Any]:
        built: dict[str, Any] = {}
        for key, value in node.value:
            place = f"{self.source}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{place}: a key must be plain text.")
            if key.value in built:
                raise InputError(f"{place}: the key `{key.value}` appears twice. Keep one of them.")
            self.lines[(*path, key.value)] = key.start_mark.line + 1
            built[key.value] = self.build(value, (*path, key.value))
        if isinstance(built.get("<<"), dict):
            return {**built.pop("<<"), **built}
        return built
