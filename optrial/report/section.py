"""The pieces of one part's section, and their HTML."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from optrial.report.templates import template

_MOST_ROWS = 120
_MOST_COLUMNS = 14


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    url: str


@dataclass(frozen=True)
class Listing:
    title: str
    caption: str
    frame: pd.DataFrame
    percent: tuple[str, ...] = ()
    most: int = _MOST_ROWS

    @property
    def shown(self) -> pd.DataFrame:
        """The first rows; and of a wide table the first columns and the last."""
        columns = list(self.frame.columns)
        if len(columns) > _MOST_COLUMNS:
            columns = columns[: _MOST_COLUMNS - 3] + columns[-3:]
        return self.frame[columns].head(self.most)

    @property
    def rows(self) -> list[list[tuple[str, bool]]]:
        """Each cell's text, and whether it is a number."""
        numeric = {name: pd.api.types.is_numeric_dtype(self.frame[name]) for name in self.shown}
        return [
            [(cell_text(value, name in self.percent), numeric[name]) for name, value in row.items()]
            for row in self.shown.to_dict("records")
        ]


def cell_text(value: object, percent: bool = False) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, float) and math.isfinite(value):
        return (
            f"{value:.1%}"
            if percent
            else f"{value:.0f}"
            if 1e4 <= abs(value) < 1e15
            else f"{value:.5g}"
        )
    return str(value)


@dataclass
class Section:
    part: str
    title: str
    tables: list[Listing] = field(default_factory=list)
    figures: list[Plot] = field(default_factory=list)
    details: list[Listing] = field(default_factory=list)
    """Tables that come after the plots."""
    checks: list[str] = field(default_factory=list)


def forecast_listing(result: Mapping[str, Any]) -> list[Listing]:
    if not result.get("forecast"):
        return []
    rows = pd.DataFrame(result["forecast"]).dropna(axis=1).drop(columns="std_error")
    rows = rows.round({"detectable_effect": 3, "equivalent_units": 0})
    caption = (
        "For guesses of the share of the outcome's variance that is explained: the smallest"
        " detectable effect in standard deviations, and how many plainly randomized units would do"
        " as well. These are approximate."
    )
    return [Listing("What the design buys", caption, rows, ("explained", "power"))]


def render_section(section: Section) -> str:
    return template(Path(__file__).with_name("section.html")).render(section=section)
