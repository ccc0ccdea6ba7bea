"""How the results of the Python functions are built, and shown in a terminal or a notebook."""

import html
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import pandas as pd

from optrial.runtime.in_memory import Steps

Result = TypeVar("Result", bound="Displayed")


class Displayed:
    """A result that prints as a few sentences, and in a notebook also shows a table."""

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
    kind: type[Result], result: Mapping[str, Any], steps: Steps, **extra: Any
) -> Result:
    """Build a result object from the fields of result.json."""
    known = {**result, "seconds": steps.seconds, "warnings": tuple(steps.warnings), **extra}
    return kind(**{field.name: known[field.name] for field in fields(kind)})  # type: ignore[arg-type]
