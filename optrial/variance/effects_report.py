"""The report's tables and plots of the estimated effects."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)

from optrial.report.plots import BLUE, GREY, name_rows, plot, short
from optrial.report.section import Listing, Plot, cell_text
from optrial.report.words import Result, p_text, round_steps
from optrial.variance.effect_wording import MEASURE_NAMES, RATIOS, effect_labels, figure_text

_MOST_ROWS = 40
_MOST_FORESTS = 8
_MOST_CURVES = 6
_WIDEST_RATIO = 1e3
"""A forest plot shows limits up to this far beyond its estimates, and cuts off the others."""


def effects_listing(effects: pd.DataFrame) -> Listing:
    """The table of effects, without the columns that say nothing here."""
    rows = effects.to_dict("records")
    figures = {
        name: [
            cell_text(None) if np.isnan(row[name]) else figure_text(row, row[name]) for row in rows
        ]
        for name in ("estimate", "low", "high")
    }
    errors = effects["std_error"]
    figures["std_error"] = [
        figure_text({"std_error": e}, e) if e > 0 else cell_text(e) for e in errors
    ]
    figures |= {
        name: effects[name].map(p_text) for name in ("p_value", "p_holm", "p_randomization")
    }
    columns = [
        *("outcome", "arm", "versus", "group", "term", "measure", "estimate", "std_error", "df"),
        *("low", "high", "p_value", "p_holm", "p_randomization"),
    ]
    used = [name for name in columns if effects[name].replace("", None).notna().any()]
    caption = (
        "Low and high are the ends of the confidence interval, and df its degrees of freedom."
        + " The standard error of a ratio is that of its logarithm."
        * bool(effects["measure"].isin(RATIOS).any())
        + " p_value tests for no average effect, and p_holm adjusts it for all the rows (Holm's"
        " method)."
        + " p_randomization tests for no effect on any unit, by redrawing the assignment."
        * ("p_randomization" in used)
        + " effects.csv has every row, with the arms' own means."
    )
    shown = effects.assign(
        **figures, df=effects["df"].round(1), measure=effects["measure"].str.replace("_", " ")
    )
    return Listing("Effects", caption, shown[used])


def participants_listing(result: Result) -> Listing:
    """How many units of each arm were assigned, lost and analysed."""
    table = pd.DataFrame(result["participants"])
    caption = "The units of each arm. Those lost have no outcome."
    if table["left_out"].any():
        caption += (
            " Those left out have one that no comparison uses, as when they had neither exposure,"
            " or their block lost an arm."
        )
    else:
        table = table.drop(columns="left_out")
    if table["outcome"].nunique() == 1:
        table = table.drop(columns="outcome")
    table = table.rename(columns={"left_out": "left out"})
    return Listing("Who was assigned, lost and analysed", caption, table)


def forest_plots(effects: pd.DataFrame, result: Result) -> list[Plot]:
    """A forest plot for each outcome and measure. Coefficients have units of their own."""
    averages = effects[(effects["term"] == "") & np.isfinite(effects["high"] - effects["low"])]
    # The compliers' effect is a difference too, and is best seen beside the overall one.
    scales = averages["measure"].replace("complier", "difference")
    event = result["definition"].get("event")
    groups = averages.groupby([averages["outcome"], scales], sort=False)
    return [
        _forest(event or outcome, measure, rows.head(_MOST_ROWS), result["level"])
        for (outcome, measure), rows in itertools.islice(groups, _MOST_FORESTS)
    ]


def _forest(outcome: str, measure: str, rows: pd.DataFrame, level: float) -> Plot:
    is_ratio = measure in RATIOS

    def draw(axes: Any) -> None:
        places = np.arange(len(rows))
        colours = [GREY if group else BLUE for group in rows["group"]]
        if is_ratio:
            _log_axis(axes, rows)
        axes.hlines(places, rows["low"], rows["high"], colors=colours, linewidth=2)
        axes.scatter(rows["estimate"], places, color=colours, zorder=3)
        axes.axvline(int(is_ratio), color="black", linewidth=0.6)
        name_rows(axes, effect_labels(rows.to_dict("records")), 34)

    caption = (
        f"Estimates with {level * 100:g}% confidence intervals{', on a log scale' * is_ratio}."
        + " Subgroups are grey." * bool((rows["group"] != "").any())
    )
    name = MEASURE_NAMES[measure]
    title = f"Effect on {outcome}" + f": {name}" * (measure != "difference")
    label = f"difference in {outcome}" if measure == "difference" else name
    return plot(title, caption, draw, label, "", max(2.2, 1.0 + 0.26 * len(rows)))


def _log_axis(axes: Any, rows: pd.DataFrame) -> None:
    """A logarithmic axis that includes 1, labelled with plain numbers."""
    low = min(max(rows["low"].min(), rows["estimate"].min() / _WIDEST_RATIO), 1.0)
    high = max(min(rows["high"].max(), rows["estimate"].max() * _WIDEST_RATIO), 1.0)
    margin = max((high / low) ** 0.05, 1.001)
    axes.set(xscale="log", xlim=(low / margin, high * margin))
    span = high / low
    multiples = (1,) if span > 300 else (1, 2, 5) if span > 6 else (1, 1.5, 2, 3, 5, 7)
    axes.xaxis.set_major_locator(LogLocator(subs=multiples) if span > 3 else MaxNLocator(6))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def survival_plots(curves: pd.DataFrame, result: Result) -> list[Plot]:
    """The Kaplan–Meier curves with the numbers at risk, for a few arms at a time."""
    if "arm" not in curves:
        return []
    control, *others = (rows for _, rows in curves.groupby("arm", sort=False))
    step = _MOST_CURVES - 1
    starts = range(0, len(others), step)[:_MOST_FORESTS]
    groups = [[control, *others[start : start + step]] for start in starts]
    return [_kaplan_meier(arms, curves["time"].max(), result) for arms in groups]


def _kaplan_meier(arms: list[pd.DataFrame], longest: float, result: Result) -> Plot:
    definition = result["definition"]
    marks = round_steps(longest)

    def draw(axes: Any) -> None:
        for place, rows in enumerate(arms):
            name = short(rows["arm"].iloc[0], 22)
            (line,) = axes.step(rows["time"], rows["survival"], where="post", label=f" {name}")
            # The table has a row for each mark, until the arm's follow-up ends.
            counts = np.append(rows["at_risk"], 0)[np.searchsorted(rows["time"], marks)]
            _below(axes, place + 1, name, marks, counts.tolist(), line.get_color())
        _below(axes, 0, "at risk", [], [], "black")
        if definition["horizon"] and definition["horizon"] <= longest:
            axes.axvline(definition["horizon"], color=GREY, linestyle=":")
        axes.set(xticks=marks, xlim=(0, longest * 1.02 or 1))
        axes.set_ylim(max(axes.get_ylim()[0], 0), 1 + 0.02 * np.ptp(axes.get_ylim()))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.6g}%"))

    caption = (
        f"The share of each arm still without {definition['event']}, weighted by the design but not"
        " adjusted for covariates. Below are the numbers of units at risk."
        + " The dotted line is the horizon."
        * bool(definition["horizon"])
    )
    height = 3.6 + 0.2 * len(arms)
    return plot("Kaplan–Meier curves", caption, draw, result["outcome"], "survival", height)


def _below(
    axes: Any, line: int, name: str, marks: list[float], counts: list[int], colour: str
) -> None:
    """Writes one line of the table under the axes."""
    style = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "size": 9}
    drop = -46 - 13 * line
    axes.annotate(name, (0, 0), (-22, drop), ha="right", color=colour, **style)
    for mark, count in zip(marks, counts, strict=True):
        axes.annotate(f"{count:,}", (mark, 0), (0, drop), ha="center", color=colour, **style)
