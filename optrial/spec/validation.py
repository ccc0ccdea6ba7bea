"""Validating settings, and wording what is wrong with them."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from optrial.errors import InputError
from optrial.spec.base import UnknownKeyError
from optrial.spec.plain_yaml import KeyPath

Model = TypeVar("Model", bound=BaseModel)


def validate(
    model: type[Model], data: Any, source: str, lines: Mapping[KeyPath, int] | None = None
) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems: dict[KeyPath, str] = {}
        for detail in error.errors():
            path, message = _explain(detail, data)
            problems.setdefault(path, message)
    messages = []
    for path, message in list(problems.items())[:5]:
        known = [path[:k] for k in range(len(path), 0, -1) if path[:k] in (lines or {})]
        line = lines[known[0]] if lines and known else 0
        place = f"{source}, line {line}" if line else source
        messages.append(f"{place}: {'.'.join(path)}: {message}" if path else f"{place}: {message}")
    raise InputError("\n".join(messages))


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
    wanted = (
        "Input should be a mapping of keys" if detail["type"] == "model_type" else detail["msg"]
    )
    return tuple(path), f"{wanted}, but it is {repr(detail['input'])[:60]}."
