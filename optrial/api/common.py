"""What the Python functions share: arguments in, warnings and a readable result out."""

import html
import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.monitor import Monitor
from optrial.spec.base import Section, TableFile
from optrial.spec.load import validate

Settings = TypeVar("Settings", bound=Section)
Result = TypeVar("Result", bound="Displayed")


class Displayed:
    """Shows as a few sentences, and in a notebook also as a table."""

    def _sentences(self) -> list[str]:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame | None:
        return None

    def _lines(self) -> list[str]:
        return self._sentences() + [f"Warning: {text}" for text in getattr(self, "warnings", ())]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        table = self._table()
        text = "<br>".join(map(html.escape, self._lines()))
        return f"<p>{text}</p>" + ("" if table is None else table.to_html(index=False, max_rows=20))


def from_result(
    kind: type[Result], result: Mapping[str, Any], monitor: Monitor, **extra: Any
) -> Result:
    """Build a result object from the fields of result.json, and issue its warnings."""
    for message in monitor.warnings:
        warnings.warn(message, stacklevel=3)
    known = {**result, "seconds": monitor.seconds, "warnings": tuple(monitor.warnings), **extra}
    return kind(**{field.name: known[field.name] for field in fields(kind)})  # type: ignore[arg-type]


def settings_for(
    kind: type[Settings], function: str, given: Mapping[str, Any], barred: tuple[str, ...]
) -> Settings:
    """Validate keyword arguments as the spec section of the same keys."""
    plain = {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in given.items()
    }
    settings = validate(kind, plain, function)
    for name, value in settings:
        if isinstance(value, TableFile) or (name in barred and name in given):
            raise InputError(f"{function}: `{name}` works only in a spec, through `optrial.run`.")
    return settings


def as_frame(data: object, name: str) -> tuple[pd.DataFrame, str]:
    """A frame, and the model that takes it as it is: an array's columns, or a frame's and an
    intercept."""
    if isinstance(data, pd.DataFrame):
        return data, " + ".join(["1", *(f"`{column}`" for column in data.columns)])
    try:
        array = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2:
        raise InputError(f"`{name}` must be a data frame or a two-dimensional array of numbers.")
    frame = pd.DataFrame(array, columns=[f"x{k + 1}" for k in range(array.shape[1])])
    return frame, " + ".join(["0", *frame.columns])
