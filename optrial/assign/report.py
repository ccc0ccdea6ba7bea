"""The report's section on the assignment."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial.report.plots import BLUE, GREY, ORANGE, Tables, history_plot, name_rows, plot, short
from optrial.report.section import Listing, Plot, Section, forecast_listing

_MOST_TERMS = 25
_MOST_POINTS = 3000


def assign_section(
    result: Mapping[str, Any],
    assignment: pd.DataFrame,
    tables: Tables,
    history: pd.DataFrame | None,
) -> Section:
    """The section's tables and plots. Without a search `history`, it shows only the assignment."""
    section = Section("assign", "Assignment: whom to treat", checks=result["checks"])
    section.tables.append(
        Listing("Assignment", "assignment.csv lists every unit.", _arms_first(assignment))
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
        [(name.replace("_", " "), _rounded_up(bound)) for name, bound in result["bounds"].items()],
        columns=["method", "upper bound"],
    )
    section.details += [
        Listing(
            "Units of highest leverage",
            "Leverage measures how unusual a unit's covariates are. These units are the hardest to"
            " balance.",
            leverage,
        ),
        Listing(
            "Upper bounds",
            f"The best split found has a D-criterion of {best:.4f}: the sum of log det X′X over the"
            " arms. No allowed split can exceed any of these bounds.",
            bounds,
        ),
    ]
    return section


def _rounded_up(bound: float) -> str:
    """An upper bound to four decimals. Rounding it down would claim more than is proven."""
    return f"{math.ceil(bound * 1e4 - 1e-6) / 1e4:.4f}"


def _arms_first(assignment: pd.DataFrame) -> pd.DataFrame:
    """The table with its id and arm columns first, so that they show without scrolling."""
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

    caption = "Points near 0 mean good balance. Each is a covariate's mean in the treated arm minus"
    caption += " its mean in the control; with several arms, the largest such difference."
    caption += " Bars show the typical (root mean square) difference under random assignment."
    caption += (
        f" The {_MOST_TERMS} least balanced are shown; balance.csv has all."
        if len(balance) > len(shown)
        else ""
    )
    height = max(3.4, 1.2 + 0.2 * len(shown))
    return plot(
        "Covariate balance", caption, draw, "standardized difference in means", "covariate", height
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

    caption = "In a good split, every arm is spread over the whole range of the covariates."
    caption += f" A random sample of {_MOST_POINTS:,} is shown." if len(places) > len(shown) else ""
    return plot(
        "Units by arm", caption, draw, "first principal component", "second principal component"
    )


def _variances(units: pd.DataFrame) -> Plot:
    shares = np.linspace(0, 1, min(len(units), 1000))
    under_random = units["random_predictive_variance"]
    singular = not np.isfinite(under_random).all()

    def draw(axes: Any) -> None:
        axes.plot(
            units["predictive_variance"].quantile(shares),
            shares,
            color=BLUE,
            label="this assignment",
        )
        if not singular:
            axes.plot(
                under_random.quantile(shares),
                shares,
                "--",
                color=ORANGE,
                label="a median random assignment",
            )

    caption = "A curve further left means more precise estimates. It is the cumulative"
    caption += " distribution, over the units, of the variance of a unit's estimated effect."
    caption += " Most random assignments cannot fit the model at all." if singular else ""
    return plot(
        "Precision of each unit's effect",
        caption,
        draw,
        "predictive variance, as a multiple of the error variance",
        "share of units at or below",
    )
