"""Stata files, whose numbers may carry labels."""

import io
import warnings
from dataclasses import dataclass, field

import pandas as pd

from optrial.tables.table import as_text

_BEFORE_CODE = "\x1f"


@dataclass(frozen=True)
class Labelled:
    """A typed file's columns, with what its labels mean."""

    frame: pd.DataFrame
    codes: dict[str, pd.Series] = field(default_factory=dict)
    """Each cell's number, for the columns that have labels."""
    mixed: list[str] = field(default_factory=list)
    """Columns of numbers in which some values have a label, such as "Refused"."""


def read_stata(raw: bytes) -> Labelled:
    """Read a Stata file. Labelled values appear as their labels, and `codes` keeps the numbers."""
    with warnings.catch_warnings(action="ignore"):
        frame = _with_labels(raw)
        names = list(frame.select_dtypes("category"))
        plain = pd.read_stata(io.BytesIO(raw), convert_categoricals=False) if names else frame
    found = Labelled(frame)
    for name in names:
        cells = frame[name].astype(object)
        numbers = _as_shown(plain[name])
        worded = cells.map(lambda cell: isinstance(cell, str))
        if not worded.any():
            frame[name] = numbers
            continue
        found.codes[name] = numbers
        shown = as_text(numbers)
        labels = cells.astype("str").str.rpartition(_BEFORE_CODE)[0].where(worded, shown)
        mixed = not (worded | numbers.isna()).all() and not numbers.dropna().isin((0, 1)).all()
        # A label must not pass for another number, nor be merged with one that differs in case.
        unclear = shown.groupby(labels.str.lower()).transform("nunique") > 1
        unclear |= mixed & worded & (labels != shown) & ~labels.str.contains(r"[^\W\d_]")
        labels = labels.where(~unclear, labels + " (code " + shown + ")")
        frame[name] = labels if mixed else labels.astype("category")
        found.mixed.extend([name] * mixed)
    for name in frame.select_dtypes("float32"):
        frame[name] = _as_shown(frame[name])
    return found


def _with_labels(raw: bytes) -> pd.DataFrame:
    """Each label is followed by its code, since pandas refuses codes that share a text."""
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        for labels in reader.value_labels().values():
            labels.update({code: f"{text}{_BEFORE_CODE}{code}" for code, text in labels.items()})
        return reader.read()


def _as_shown(numbers: pd.Series) -> pd.Series:
    """0.1 as Stata shows it, not 0.10000000149."""
    if numbers.dtype != "float32":
        return numbers
    return pd.Series(numbers.to_numpy().astype(str).astype(float))
