"""The columns of a run sheet that hold the responses, or from which they are computed."""

import re

from optrial.design.spec import DesignSpec
from optrial.errors import InputError
from optrial.formulas.expression import parse_expression
from optrial.formulas.named_columns import columns_in
from optrial.spec.base import as_list
from optrial.tables.table import Table

RESPONSE = "design.response"


def inputs_of(text: str, candidates: Table, sheet: Table | None) -> list[str] | None:
    """The measured columns that a response is computed from, or None if it is a column itself."""
    try:
        names = _without_a_sheet(text) if sheet is None else columns_in(text, [sheet])
    except InputError as error:
        raise InputError(f"`{RESPONSE}`: {error}") from None
    if names == [text] or not names:
        return None
    if not (measured := [name for name in names if not candidates.lookup(name)]):
        raise InputError(f"`{RESPONSE}`: `{text}` uses only factors, and nothing that is measured.")
    return measured


def _without_a_sheet(text: str) -> list[str]:
    """Before there is a sheet, a text such as `mg/L` or `post-pre` is taken for a column."""
    try:
        names = list(parse_expression(text).names)
    except InputError:
        return [text]
    return [text] if re.fullmatch(r"[^\W\d]\w*([-+/]\w+)+", text) else names


def measured_columns(spec: DesignSpec, candidates: Table, sheet: Table | None) -> list[str]:
    """The columns to fill in after each run: those of the responses, and any of `trials`."""
    texts = as_list(spec.response)
    names = [name for text in texts for name in inputs_of(text, candidates, sheet) or [text]]
    counts_trials = texts and isinstance(spec.trials, str) and not candidates.lookup(spec.trials)
    return list(dict.fromkeys(names + [str(spec.trials)] * bool(counts_trials)))
