"""The tables and plots that make up a section of the report, and their HTML."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from optrial.report.templates import template

_MOST_ROWS = 120
_MOST_COLUMNS = 14
_FORECAST_HEADINGS = {
    "explained": "variance explained",
    "intraclass": "intraclass correlation",
    "detectable_effect": "minimum detectable effect",
    "equivalent_units": "equivalent sample size",
}


@dataclass(frozen=True)
class Plot:
    """A figure of the report. `url` holds the image itself, as a data URL."""

    title: str
    caption: str
    url: str


@dataclass(frozen=True)
class Listing:
    """A table of the report. The columns in `percent` are shares, and `most` limits the rows."""

    title: str
    caption: str
    frame: pd.DataFrame
    percent: tuple[str, ...] = ()
    most: int = _MOST_ROWS

    @property
    def shown(self) -> pd.DataFrame:
        """The part that is displayed: the first rows, and of a wide table the outer columns."""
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
    """Format a table's cell: a dash if missing, and a number to about five digits."""
    if pd.isna(value):
        return "–"
    if isinstance(value, float) and math.isfinite(value):
        plain = ".0f" if 1e4 <= abs(value) < 1e15 else ".5g"
        return format(value, ".1%" if percent else plain)
    return str(value)


@dataclass
class Section:
    """The report's section for one part. `checks` names the checks that its result passed."""

    part: str
    title: str
    tables: list[Listing] = field(default_factory=list)
    figures: list[Plot] = field(default_factory=list)
    details: list[Listing] = field(default_factory=list)
    """Tables that come after the plots."""
    checks: list[str] = field(default_factory=list)


def forecast_listing(result: Mapping[str, Any]) -> list[Listing]:
    """Tabulate a result's power analysis. The list is empty if it has none."""
    if not result.get("forecast"):
        return []
    rows = pd.DataFrame(result["forecast"]).dropna(axis=1).drop(columns="std_error")
    rows = rows.round({"detectable_effect": 3, "equivalent_units": 0})
    rows = rows.rename(columns=_FORECAST_HEADINGS)
    caption = (
        "An approximate power analysis, for each guess of the share of the outcome's variance that"
        " covariates or blocks explain. The effect is in standard deviations of the outcome. The"
        " equivalent sample size is what complete randomization would need to match it."
    )
    return [Listing("Minimum detectable effect", caption, rows, ("variance explained", "power"))]


def render_section(section: Section) -> str:
    """Render a section as HTML."""
    return template(Path(__file__).with_name("section.html")).render(section=section)
