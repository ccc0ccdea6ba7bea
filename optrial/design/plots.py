"""The report's plots of a design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from optrial.numerics.linalg import Floats
from optrial.report.plots import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, plot, short
from optrial.report.section import Plot

_COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY)
_MARKERS = "os^Dv"
CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, np.sqrt(0.75)]])


def _blocks(runs: pd.DataFrame, blocked: bool) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Each block's runs, with its style. Beyond twelve blocks there is no legend."""
    if not blocked:
        yield runs, {"color": BLUE, "label": "runs"}
        return
    count = int(runs["block"].max())
    for block, its_runs in runs.groupby("block"):
        style = {
            "color": _COLOURS[(block - 1) % 6],
            "marker": _MARKERS[(block - 1) // 6 % 5],
            "label": f"block {block}",
        }
        shade = {"color": colormaps["viridis"]((block - 1) / count)}
        yield its_runs, style if count <= 12 else shade


def _draw_runs(axes: Any, design: pd.DataFrame, places: Floats, blocked: bool) -> None:
    """Marks the runs. Those of different blocks at one place are drawn in a ring around it."""
    runs = design[["block"] * blocked + ["count"]].assign(
        x=places[:, 0].round(12), y=places[:, 1].round(12)
    )
    runs = runs.groupby(["x", "y"] + ["block"] * blocked, as_index=False)["count"].sum()
    together = runs.groupby(["x", "y"])
    sharing = together["count"].transform("size")
    angle = 2 * np.pi * together.cumcount() / sharing
    radius = 0.022 * (sharing > 1) * np.sqrt(sharing / 2)
    width = np.ptp(axes.get_xlim())
    height = np.ptp(axes.get_ylim())
    runs["x"] += radius * width * np.cos(angle)
    runs["y"] += radius * height * np.sin(angle) * (1.0 if axes.get_aspect() == 1 else 1.7)
    area = (30 if len(runs) > 40 or blocked else 55) / max(runs["count"].max() / 4, 1)
    for part, style in _blocks(runs, blocked):
        axes.scatter(part["x"], part["y"], s=area * part["count"], alpha=0.85, **style)


def _caption(blocked: bool) -> str:
    colours = ", and its colour shows the block" if blocked else ""
    return f"A marker's area shows the number of runs{colours}."


def points_plot(
    design: pd.DataFrame, candidates: pd.DataFrame, blocked: bool, listed: bool
) -> Plot:
    """The runs among the candidates, against the two factors that have the most levels."""
    names = list(candidates.nunique().sort_values(ascending=False, kind="stable").index[:2])
    spots = candidates[names].drop_duplicates()
    among = "candidates" if listed else "region"

    def along(frame: pd.DataFrame, position: int) -> Any:
        values = frame[names[position]]
        return values if values.dtype.kind in "fiM" else values.astype("str").map(short)

    def draw(axes: Any) -> None:
        heights = along(spots, 1) if len(names) > 1 else np.zeros(len(spots))
        axes.scatter(along(spots, 0), heights, s=7 if listed else 2, color=GREY, label=among)
        if len(names) > 1:
            pairs = zip((axes.xaxis, axes.yaxis), (along(design, 0), along(design, 1)), strict=True)
            places = []
            for axis, values in pairs:
                axis.update_units(values.to_numpy())
                places.append(axis.convert_units(values.to_numpy()))
            _draw_runs(axes, design, np.array(places, dtype=float).T, blocked)
            return
        stacked = design.groupby([names[0]] + ["block"] * blocked, as_index=False)["count"].sum()
        stacked["top"] = stacked.groupby(names[0])["count"].cumsum()
        for part, style in _blocks(stacked, blocked):
            axes.scatter(along(part, 0), part["top"], s=45, alpha=0.85, **style)
            axes.vlines(
                along(part, 0), part["top"] - part["count"], part["top"], color=style["color"]
            )
        axes.yaxis.get_major_locator().set_params(integer=True)

    caption = "The height is the number of runs." if len(names) == 1 else _caption(blocked)
    caption += " The two factors with the most levels are shown." if candidates.shape[1] > 2 else ""
    title = "Runs among the candidates" if listed else "Runs in the region"
    return plot(title, caption, draw, names[0], names[1] if len(names) > 1 else "runs")


def triangle_plot(
    design: pd.DataFrame, candidates: pd.DataFrame, components: list[str], blocked: bool
) -> Plot:
    """A mixture's runs in a ternary plot.

    The two components that vary most have a corner each, and the others share the third.
    """
    widest = list((candidates[components].max() - candidates[components].min()).nlargest(2).index)
    groups = [[name] for name in components if name in widest] + [
        [n for n in components if n not in widest]
    ]
    allowed, chosen = (
        np.column_stack([frame[group].sum(axis=1) for group in groups])
        for frame in (candidates, design)
    )
    floors = np.vstack([allowed, chosen]).min(axis=0)
    total = allowed.sum(axis=1).mean()
    side = total - floors.sum()

    def draw(axes: Any) -> None:
        axes.set_aspect(1)
        axes.set_axis_off()
        axes.fill(*CORNERS.T, fill=False, color=GREY)
        axes.scatter(
            *((allowed - floors) / side @ CORNERS).T,
            s=2,
            color=GREY,
            alpha=0.6,
            label="possible blends",
        )
        for corner, group, floor in zip(CORNERS, groups, floors, strict=True):
            text = f"{short(' + '.join(group), 28)} = {floor + side:.4g}"
            offset = 12 if corner[1] else -20
            axes.annotate(text, corner, xytext=(0, offset), textcoords="offset points", ha="center")
        axes.set(xlim=(-0.2, 1.2), ylim=(-0.12, 1.0))
        _draw_runs(axes, design, (chosen - floors) / side @ CORNERS, blocked)

    caption = (
        "Each point is a blend. At a corner, the other components have their smallest shares."
        f" {_caption(blocked)}"
    )
    return plot("Blends", caption, draw, "", "", 4.4)


def prediction_variance_plot(curve: pd.DataFrame, listed: bool) -> Plot:
    """The fraction of design space plot.

    See Zahran, Anderson-Cook and Myers (2003), Journal of Quality Technology 35.
    """
    among = "candidates" if listed else "region"

    def draw(axes: Any) -> None:
        axes.plot(curve["fraction"], curve["variance"])
        axes.set_ylim(bottom=0)

    caption = (
        f"How precisely the model will predict. The curve shows what fraction of the {among} has a"
        " prediction variance at or below each value. A low, flat curve is good."
    )
    across = f"fraction of the {among}"
    return plot("Prediction variance", caption, draw, across, "variance / error variance")


def correlation_plot(covariance: Floats, terms: list[str]) -> Plot:
    """The correlation matrix of the estimates, in colours."""
    errors = np.sqrt(np.diag(covariance))

    def draw(axes: Any) -> None:
        image = axes.imshow(covariance / np.outer(errors, errors), cmap="PuOr", vmin=-1, vmax=1)
        axes.figure.colorbar(image, label="correlation", shrink=0.8)
        if len(terms) <= 20:
            labels = [short(term, 14) for term in terms]
            axes.set_xticks(range(len(terms)), labels, rotation=60, ha="right", fontsize=8.5)
            axes.set_yticks(range(len(terms)), labels, fontsize=8.5)

    axis = "term" if len(terms) <= 20 else "term, numbered from 0 as in the table"
    return plot(
        "Correlation of the estimates",
        "A white cell marks two terms whose estimates are uncorrelated, which is best.",
        draw,
        axis,
        axis,
        4.2,
    )


def power_plot(curve: pd.DataFrame, wanted: float, runs: int) -> Plot:
    """The least power among the effects, against the number of runs."""

    def draw(axes: Any) -> None:
        axes.plot(*curve.dropna().to_numpy().T, marker="o", markersize=4, label="lowest power")
        axes.axhline(wanted, color=ORANGE, linestyle="--", label="asked for")
        axes.axvline(runs, color=GREY)
        axes.set_ylim(0, 1)

    caption = (
        "The power (the chance of detection) of the effect that is hardest to detect, in the best"
        " design found for each number of runs that was tried."
    )
    return plot("Power against runs", caption, draw, "runs", "power")


def prior_plot(table: pd.DataFrame) -> Plot:
    """The efficiency at draws from the prior, against the parameter that best explains it."""
    values = table.iloc[:, :-1]
    efficiency = table.iloc[:, -1]
    ranks = values.rank()
    unexplained = [np.polyfit(ranks[name], efficiency, 2, full=True)[1].sum() for name in values]
    name = values.columns[np.argmin(unexplained)]

    def draw(axes: Any) -> None:
        axes.scatter(values[name], efficiency, s=14, color=BLUE)
        axes.set_ylim(0, 1.02)

    caption = (
        "Each point is a draw of the parameters from the prior. Its height is roughly the design's"
        " efficiency, relative to a design made for those values with fractions of runs allowed."
        " The parameter that matters most is shown."
    )
    return plot("Efficiency across the prior", caption, draw, name, "efficiency")
