"""Write docs/spec.md and docs/spec.schema.json from the spec's models."""

import json
import typing
from pathlib import Path

from pydantic import BaseModel

from optrial.study.spec import Study

DOCS = Path(__file__).parents[1] / "docs"
OPENING = """# Spec reference

`make docs` generates this page from the spec's models. Paths are relative to the spec, and an
unknown key is an error. [Tables and formulas](input.md) says how values are read.

For completion in an editor, run `optrial schema > optrial.schema.json` (or copy
[spec.schema.json](spec.schema.json)) and start the spec with
`# yaml-language-server: $schema=optrial.schema.json`.
"""


def sections(model, path=""):
    """Each model below this one, with the key at which it occurs."""
    yield model, path
    for name, field in model.model_fields.items():
        for inner in models_in(field.annotation):
            yield from sections(inner, f"{path}.{name}".lstrip("."))


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from models_in(argument)


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for argument in typing.get_args(annotation) for choice in choices(argument)]


def default(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    text = value if isinstance(value, str) else json.dumps(value)
    return "" if value in (None, [], {}) else f"`{text}`"


def reference():
    places = {}
    for model, path in sections(Study):
        places.setdefault(model, []).append(path)
    lines = [OPENING]
    for model, paths in places.items():
        title = "A table" if len(paths) > 1 else f"`{paths[0]}`" if paths[0] else "The top level"
        used = f" It serves {', '.join(f'`{path}`' for path in paths)}." if len(paths) > 1 else ""
        lines += [f"## {title}\n", " ".join(model.__doc__.split()) + used + "\n"]
        lines += ["| Key | Default | Meaning |", "|---|---|---|"]
        for name, field in model.model_fields.items():
            meaning, options = " ".join(field.description.split()), choices(field.annotation)
            meaning += f" Values: {', '.join(f'`{o}`' for o in options)}." if options else ""
            lines.append(f"| `{name}` | {default(field)} | {meaning.replace('|', chr(92) + '|')} |")
        lines.append("")
    return "\n".join(lines)


def schema():
    return json.dumps(Study.model_json_schema(), indent=1) + "\n"


if __name__ == "__main__":
    (DOCS / "spec.md").write_text(reference(), encoding="utf-8")
    (DOCS / "spec.schema.json").write_text(schema(), encoding="utf-8")
