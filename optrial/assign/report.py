"""The report's section on the assignment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial.report.plots import BLUE, GREY, ORANGE, Tables, history_plot, name_rows, plot, short
from optrial.report.section import Listing, Plot, Section, forecast_listing

_MOST_TERMS = 25
_MOST_POINTS = 3000


def assign_section(
    result: Mapping[str, Any], tables: Tables, history: pd.DataFrame | None
) -> Section:
    """Without a `history` nothing was searched for, and there is only the assignment to show."""
    section = Section("assign", "Assignment: whom to treat", checks=result["checks"])
    section.tables.append(
        Listing("Assignment", "Every unit is in assignment.csv.", _arms_first(tables("assignment")))
    )
    if history is None:
        return section
    units = tables("units")
    balance = tables("balance")
    section.tables += forecast_listing(result)
    best = result["draws"]["best_value"] if "draws" in result else result["value"]
    section.figures += [_balance(balance)] if len(balance) else []
    section.figures += [
        _map(tables("map"), units.get("arm", units["treated"].map({0: "untreated", 1: "treated"}))),
        *([] if result["value"] is None else [_variances(units)]),
        history_plot(
            history, best, result["bound"], "sum of the arms' log-determinants", lower=False
        ),
    ]
    leverage = units.nlargest(10, "leverage")[
        ["id", "arm" if "arm" in units else "treated", "leverage", "predictive_variance"]
    ]
    bounds = pd.DataFrame(
        [(name.replace("_", " "), f"{bound:.4f}") for name, bound in result["bounds"].items()],
        columns=["source", "bound"],
    )
    section.details += [
        Listing(
            "Units of highest leverage",
            "They are the least like the others, and the hardest to balance.",
            leverage,
        ),
        Listing(
            "Upper bounds",
            f"Each is proven. The best value found is {best:.4f}.",
            bounds,
        ),
    ]
    return section


def _arms_first(assignment: pd.DataFrame) -> pd.DataFrame:
    """So that a wide table shows its answer without scrolling."""
    front = [assignment.columns[0], "treated", "arm", "probability"]
    return assignment[sorted(assignment.columns, key=lambda name: name not in front)]


def _balance(balance: pd.DataFrame) -> Plot:
    shown = balance.loc[balance["difference"].abs().nlargest(_MOST_TERMS).index.sort_values()]

    def draw(axes: Any) -> None:
        rows = np.arange(len(shown))
        typical = shown["random_difference"]
        axes.barh(
            rows,
            2 * typical,
            left=-typical,
            color=GREY,
            alpha=0.45,
            label="typical of random assignment",
        )
        axes.scatter(shown["difference"], rows, color=BLUE, zorder=3, label="this assignment")
        axes.axvline(0, color="black", linewidth=0.6)
        reach = 1.1 * max(typical.max(), shown["difference"].abs().max(), 0.01)
        axes.set_xlim(-reach, reach)
        name_rows(axes, shown["term"])

    caption = "Treated less untreated, or the furthest arm less the first."
    caption += " A bar is the root mean square under random assignment."
    caption += (
        f" The {_MOST_TERMS} least balanced are shown; balance.csv has all."
        if len(balance) > len(shown)
        else ""
    )
    height = max(3.4, 1.2 + 0.2 * len(shown))
    return plot(
        "Balance", caption, draw, "difference in means, in standard deviations", "covariate", height
    )


def _map(places: pd.DataFrame, arms: pd.Series) -> Plot:
    shown = places.sample(min(len(places), _MOST_POINTS), random_state=0)
    area = 26 if len(shown) < 400 else 7

    def draw(axes: Any) -> None:
        for number, (label, rows) in enumerate(shown.groupby(arms)):
            axes.scatter(
                rows["first"],
                rows["second"],
                s=area,
                marker="o^sDv"[number % 5],
                alpha=0.65,
                linewidths=0,
                label=short(label),
            )

    caption = "Each arm should reach every region."
    caption += f" A random {_MOST_POINTS:,} are shown." if len(places) > len(shown) else ""
    return plot(
        "Units by arm", caption, draw, "first principal component", "second principal component"
    )


def _variances(units: pd.DataFrame) -> Plot:
    shares = np.linspace(0, 1, min(len(units), 1000))
    chance = units["random_predictive_variance"]
    singular = not np.isfinite(chance).all()

    def draw(axes: Any) -> None:
        axes.plot(
            units["predictive_variance"].quantile(shares),
            shares,
            color=BLUE,
            label="this assignment",
        )
        if not singular:
            axes.plot(
                chance.quantile(shares),
                shares,
                "--",
                color=ORANGE,
                label="a median random assignment",
            )

    caption = "The variance of each unit's estimated treatment effect. Further left is better."
    caption += " Most random assignments cannot estimate the model at all." if singular else ""
    return plot(
        "Predictive variance",
        caption,
        draw,
        "variance / error variance",
        "share of units at or below",
    )
