"""The report's section that compares the combinations of a sweep."""

from typing import Any

import pandas as pd

from optrial.report.plots import plot, short
from optrial.report.section import Listing, Plot, Section

_PLOTTED = (
    "design.value",
    "design.least_power",
    "assign.value",
    "variance.std_error",
    "variance.objective",
)


def sweep_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Tabulate a sweep. Each row has a combination's settings, main figures and any error."""
    settings = pd.DataFrame([row["settings"] for row in rows])
    settings = settings.astype({name: "str" for name in settings if settings[name].dtype == object})
    figures = pd.DataFrame([row["figures"] for row in rows], index=settings.index)
    figures = figures.rename(columns={name: f"{name} (result)" for name in settings})
    return pd.concat([settings, figures], axis=1).assign(
        error=pd.array([row["error"] for row in rows], "str")
    )


def sweep_section(table: pd.DataFrame, keys: list[str]) -> Section:
    """Build the section: the table, and a plot of each main figure against the swept `keys`."""
    section = Section("sweep", "Sweep: the combinations side by side")
    shown = table if table["error"].notna().any() else table.drop(columns="error")
    shown = pd.concat([pd.Series(range(1, len(table) + 1), name="folder"), shown], axis=1)
    section.tables.append(
        Listing(
            "Comparison",
            "Each combination's results are in its numbered folder.",
            shown,
            most=len(table),
        )
    )
    section.figures += [
        _trend(table, keys, name)
        for name in _PLOTTED
        if name in table and table[name].notna().any()
    ]
    return section


def _trend(table: pd.DataFrame, keys: list[str], figure: str) -> Plot:
    along = max(keys, key=lambda key: (table[key].dtype.kind in "fi", table[key].nunique()))
    others = [key for key in keys if key != along]
    lines = list(table.groupby(others, sort=False)) if others else [((), table)]

    def draw(axes: Any) -> None:
        for number, (values, rows) in enumerate(lines):
            label = short(", ".join(map(str, values))) if others and len(lines) <= 9 else None
            places = (
                rows[along]
                if rows[along].dtype.kind in "fi"
                else rows[along].astype("str").map(short)
            )
            axes.plot(places, rows[figure].astype(float), marker="os^Dv"[number % 5], label=label)

    caption = (
        f"One line for each {' and '.join(others)}."
        if others
        else "Failed combinations are left out."
    )
    return plot(f"{figure} against {along}", caption, draw, along, figure)
