"""The report's plots of a fitted response.

The half-normal plot is that of Daniel (1959), Technometrics 1, 311–341. The table of slices is
described in `steps/describe/slices.py`.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from optrial.design.plots import CORNERS
from optrial.report.plots import BLUE, GREY, ORANGE, name_rows, panels, plot, short
from optrial.report.section import Plot
from optrial.report.words import Result

_MOST_BARS = 20
_MOST_LABELS = 10


def half_normal_plot(name: str, tests: pd.DataFrame, alpha: float) -> Plot:
    """The effects' sizes against half-normal quantiles. Those of noise lie on a line."""
    ordered = (
        tests.dropna(subset="estimate").assign(size=tests["estimate"].abs()).sort_values("size")
    )
    quantiles = scipy.special.ndtri(0.5 + (np.arange(len(ordered)) + 0.5) / (2 * len(ordered)))
    clear = (ordered["p_value"] < alpha).to_numpy()

    def draw(axes: Any) -> None:
        axes.scatter(ordered["size"], quantiles, color=np.where(clear, BLUE, GREY), zorder=3)
        if (error := ordered["std_error"].max()) > 0:
            axes.plot([0, error * quantiles[-1]], [0, quantiles[-1]], color=ORANGE, linestyle="--")
        named = clear if clear.any() else np.arange(len(ordered)) >= len(ordered) - 3
        for place in np.flatnonzero(named)[-_MOST_LABELS:]:
            spot = ordered["size"].iloc[place], quantiles[place]
            label = short(ordered["effect"].iloc[place])
            axes.annotate(label, spot, (7, -3), textcoords="offset points", size=9)
        axes.set(xlim=(0, 1.2 * ordered["size"].max() or 1), ylim=(0, None))

    caption = (
        "Effects that are only noise lie near a line through the origin, and real ones to its"
        " right." + " The dashed line is from Lenth's pseudo standard error, and blue effects are"
        " significant." * bool(ordered["std_error"].notna().any())
    )
    title = f"Half-normal plot of the effects on {name}"
    return plot(title, caption, draw, "size of the coded coefficient", "half-normal quantile")


def pareto_plot(name: str, tests: pd.DataFrame, alpha: float) -> Plot:
    """The effects by the strength of their evidence, which suits any degrees of freedom."""
    ordered = tests.dropna(subset="p_value").sort_values(["p_value", "F"], ascending=[True, False])
    ordered = ordered.head(_MOST_BARS)

    def draw(axes: Any) -> None:
        strength = -np.log10(ordered["p_value"].clip(lower=1e-99))
        colours = np.where((ordered["p_value"] < alpha) & ordered["kept"], BLUE, GREY)
        axes.barh(range(len(ordered)), strength, color=colours)
        axes.axvline(-np.log10(alpha), color=ORANGE, linestyle="--")
        name_rows(axes, ordered["effect"] + np.where(ordered["kept"], "", " (dropped)"), 30)

    caption = f"A longer bar is stronger evidence. Those beyond the dashed line have p < {alpha:g}."
    height = max(2.2, 0.9 + 0.22 * len(ordered))
    return plot(f"Pareto plot of the effects on {name}", caption, draw, "−log₁₀ p", "", height)


def _draw_trace(axes: Any, rows: pd.DataFrame, band: bool, **style: Any) -> None:
    """A line along a numeric factor, or joined points at a category's levels."""
    is_category = bool(rows["label"].iloc[0])
    axes.plot(rows["x"], rows["y"], marker="o" if is_category else None, markersize=4, **style)
    if band and is_category:
        axes.vlines(rows["x"], rows["low"], rows["high"], color=BLUE, alpha=0.35, linewidth=4)
    elif band:
        axes.fill_between(rows["x"], rows["low"], rows["high"], color=BLUE, alpha=0.15, linewidth=0)
    if is_category:
        crowded = rows["label"].str.len().sum() > 12
        labels = [short(label, 12) for label in rows["label"]]
        axes.set_xticks(rows["x"], labels, size=7.5 if crowded else 9.5, rotation=25 * crowded)
        axes.set_xlim(-0.4, len(rows) - 0.6)
        if crowded:  # slanted labels fill the margin, so the factor's name goes inside
            axes.xaxis.set_label_coords(0.5, 0.09)
    elif np.ptp(rows["x"]):  # the whole range, even if the region allows only a point of it
        axes.update_datalim(np.column_stack([rows["x"], np.zeros(len(rows))]), updatey=False)
    axes.set_xlabel(short(rows["factor"].iloc[0], 18), labelpad=2)


def main_effects_plot(name: str, slices: pd.DataFrame) -> Plot:
    """The fitted response along each factor."""
    traces = [rows for _, rows in slices.groupby("factor", sort=False)]
    caption = (
        "The fitted response along each factor, with its confidence band. The other factors are at"
        " their centres, and other categories are averaged. In a mixture, the other components keep"
        " their proportions."
    )

    def draw(axes: Any, place: int) -> None:
        _draw_trace(axes, traces[place], band=True, color=BLUE)

    return panels(f"Main effects on {name}", caption, draw, len(traces), name)


def interaction_plot(name: str, slices: pd.DataFrame) -> Plot:
    """The fitted response along one factor, at each of some levels of another."""
    pairs = [rows for _, rows in slices.groupby(["factor", "by"], sort=False)]

    def draw(axes: Any, place: int) -> None:
        for (by, level), rows in pairs[place].groupby(["by", "by_level"], sort=False):
            _draw_trace(axes, rows, band=False, label=f" {short(by, 12)} = {short(level, 10)}")
        axes.legend(fontsize=8, handlelength=1, labelspacing=0.2, borderaxespad=0.1)

    caption = "The strongest pairs. Lines that are not parallel show that two factors interact."
    return panels(f"Interactions for {name}", caption, draw, len(pairs), name, most=2)


def profile_plot(name: str, slices: pd.DataFrame) -> Plot:
    """The fitted response along each factor, through the best setting."""
    traces = [rows for _, rows in slices.groupby("factor", sort=False)]

    def draw(axes: Any, place: int) -> None:
        rows = traces[place]
        _draw_trace(axes, rows, band=True, color=BLUE)
        best = rows[rows["x"] == rows["best"]]
        axes.scatter(best["x"], best["y"], color=ORANGE, zorder=3, clip_on=False)

    caption = (
        "What happens if one factor moves from the best setting, marked in orange, as far as the"
        " region allows. The band is the confidence interval."
    )
    return panels(f"Profile of {name} through the best setting", caption, draw, len(traces), name)


def contour_plot(name: str, grid: pd.DataFrame, setting: Result) -> Plot:
    """The fitted response over two factors, or over three of a mixture's components."""
    names = [each for each in grid[["factor", "by", "by_level"]].iloc[0] if each]
    places = np.vstack([grid[["x", "x2"]].to_numpy(), [setting[each] for each in names[:2]]])
    floors = places[:-1].min(axis=0)
    side = np.ptp(places[:-1, 0])
    ternary = len(names) == 3
    if ternary:
        shares = (places - floors) / side
        floors = np.append(floors, sum(setting[each] for each in names) - side - floors.sum())
        places = np.column_stack([shares, 1 - shares.sum(axis=1)]) @ CORNERS
    size = round(len(grid) ** 0.5)
    mesh = [each.reshape(size, size) for each in (*places[:-1].T, grid["y"].to_numpy())]

    def draw(axes: Any) -> None:
        filled = axes.contourf(*mesh[:2], np.ma.masked_invalid(mesh[2]), levels=10, cmap="viridis")
        axes.figure.colorbar(filled, label=short(name, 35), shrink=0.85)
        style = {"marker": "*", "edgecolor": "black", "clip_on": False, "zorder": 3}
        axes.scatter(*places[-1], s=200, color=ORANGE, **style)
        if ternary:
            axes.set(aspect=1, xlim=(-0.15, 1.15), ylim=(-0.1, 0.97))
            axes.set_axis_off()
            axes.fill(*CORNERS.T, fill=False, color=GREY)
            for corner, each, floor in zip(CORNERS, names, floors, strict=True):
                offset = 0, 10 if corner[1] else -18
                text = f"{short(each, 16)} = {floor + side:.4g}"
                axes.annotate(text, corner, offset, textcoords="offset points", ha="center")

    caption = (
        "The star is the best setting, and any other factors are held there. White is outside the"
        " region."
    )
    title = f"{'Ternary contours' if ternary else 'Contours'} of {name}"
    across, up = ("", "") if ternary else names
    return plot(title, caption, draw, across, up, 3.8)


def residual_plot(name: str, residuals: pd.DataFrame) -> Plot:
    """The residuals against the fitted values, in run order, and against normal quantiles."""
    ranks = (residuals["residual"].rank(method="first") - 0.5) / len(residuals)
    views = {
        "fitted value": residuals["fitted"],
        "run order": residuals["run"],
        "normal quantile": scipy.special.ndtri(ranks),
    }

    def draw(axes: Any, place: int) -> None:
        label, along = list(views.items())[place]
        axes.axhline(0, color=GREY)
        axes.scatter(along, residuals["residual"], s=12, color=BLUE)
        axes.set_xlabel(label)

    caption = (
        "Residuals against fitted values: a curve suggests a missing term, and a funnel unequal"
        " variances. In run order: a trend suggests drift. Against normal quantiles: normal errors"
        " lie near a line."
    )
    return panels(f"Residuals of {name}", caption, draw, len(views), "residual")
