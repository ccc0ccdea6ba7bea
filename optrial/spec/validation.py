"""Validating settings, and wording what is wrong with them."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from optrial.errors import InputError, without_addresses
from optrial.spec.base import UnknownKeyError
from optrial.spec.plain_yaml import KeyPath

Model = TypeVar("Model", bound=BaseModel)
_SHOULD_BE = "Input should be "


def validate(
    model: type[Model], data: Any, source: str, lines: Mapping[KeyPath, int] | None = None
) -> Model:
    """Validate `data` as `model`. An error names the file, line and key of up to five mistakes."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems: dict[KeyPath, str] = {}
        for detail in _relevant_errors(error.errors(), data):
            path, message = _explain(detail, data)
            problems.setdefault(path, message)
    messages = []
    for path, message in list(problems.items())[:5]:
        known = [path[:k] for k in range(len(path), 0, -1) if path[:k] in (lines or {})]
        line = lines[known[0]] if lines and known else 0
        place = f"{source}, line {line}" if line else source
        messages.append(f"{place}: {'.'.join(path)}: {message}" if path else f"{place}: {message}")
    raise InputError(without_addresses("\n".join(messages)))


def _relevant_errors(details: list[Any], data: Any) -> list[Any]:
    """Drop the misleading errors for a key that takes several forms.

    pydantic reports on each form. If the value has one of them, only the errors within that form
    are kept. If it has none, one error names all the forms.
    """
    paths = [_explain(detail, data)[0] for detail in details]
    other_form = [detail["type"].endswith("_type") for detail in details]
    kept = []
    for detail, path, misshapen in zip(details, paths, other_form, strict=True):
        below = [k for k, other in enumerate(paths) if other[: len(path)] == path]
        if not misshapen:
            kept.append(detail)
        elif all(other_form[k] and paths[k] == path for k in below):
            forms = dict.fromkeys(_wanted(details[k]).removeprefix(_SHOULD_BE) for k in below)
            kept.append(detail | {"type": "any_form", "msg": _SHOULD_BE + " or ".join(forms)})
    return kept


def _wanted(detail: Any) -> str:
    return f"{_SHOULD_BE}a mapping of keys" if detail["type"] == "model_type" else detail["msg"]


def _explain(detail: Any, data: Any) -> tuple[KeyPath, str]:
    path = []
    for step in detail["loc"]:  # pydantic adds the names of union members, which are not keys
        if (isinstance(data, dict) and step in data) or (
            isinstance(data, list) and step in range(len(data))
        ):
            path.append(str(step))
            data = data[step]
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKeyError):
        return (*path, cause.key), str(cause)
    if cause is not None:
        return tuple(path), str(cause)
    if detail["type"] == "missing":
        return (*path, str(detail["loc"][-1])), "this is required."
    shown = without_addresses(repr(detail["input"]))[:60]
    return tuple(path), f"{_wanted(detail)}, but it is {shown}."
