"""Drawing plots for the report, and the plot of a search's progress."""

import base64
import io
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.rcsetup import cycler

from optrial.report.section import Plot

Tables = Callable[[str], pd.DataFrame]

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PINK = "#cc79a7"
SKY = "#56b4e9"
GREY = "#9aa3af"
_STYLE: Any = {
    "font.size": 10.5,
    "text.parse_math": False,  # a column may be called $x$
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PINK, SKY]),
    "legend.frameon": False,
}
_WIDTH = 5.4
_style_lock = threading.Lock()


@contextmanager
def _styled() -> Iterator[None]:
    with _style_lock, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently")
        yield


def _as_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(
        image, format="png", dpi=150, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def plot(
    title: str, caption: str, draw: Callable[[Any], object], x: str, y: str, height: float = 3.4
) -> Plot:
    """Call `draw` on fresh axes labelled `x` and `y`, and return the result as an inline PNG."""
    with _styled():
        figure = Figure(figsize=(_WIDTH, height), layout=ConstrainedLayoutEngine(w_pad=0.12))
        axes = figure.subplots()
        axes.set(xlabel=short(x, 60), ylabel=short(y, 45))
        draw(axes)
        if count := len(axes.get_legend_handles_labels()[0]):
            figure.legend(loc="outside upper center", ncols=min(count, 3))
        return Plot(title, caption, _as_url(figure))


def panels(
    title: str, caption: str, draw: Callable[[Any, int], object], count: int, y: str, most: int = 4
) -> Plot:
    """Call `draw` on each of `count` small axes, with its number. They share their `y` axis.

    A row has at `most` so many. The margins are fixed, since fitting them takes several drawings.
    """
    rows = -(-count // most)
    columns = -(-count // rows)
    height = 0.65 + (2.15 if rows == 1 else 1.95 * rows) - 0.5 * (rows > 1)
    with _styled(), matplotlib.rc_context({"font.size": 9.5}):
        figure = Figure(figsize=(_WIDTH, height))
        margins = {"left": 0.14, "right": 0.97, "bottom": 0.55 / height, "top": 1 - 0.1 / height}
        grid = figure.add_gridspec(rows, columns, wspace=0.16, hspace=0.42, **margins)
        first = None
        for place in range(count):
            axes = figure.add_subplot(grid[divmod(place, columns)], sharey=first)
            first = first or axes
            axes.locator_params(axis="x", nbins=7 // columns)
            axes.locator_params(axis="y", nbins=5)
            axes.tick_params(labelleft=place % columns == 0)
            draw(axes, place)
        figure.supylabel(short(y, int(11 * height)), x=0.005, y=0.5 + 0.22 / height, size=9.5)
        return Plot(title, caption, _as_url(figure))


def short(text: object, most: int = 22) -> str:
    """Shorten a label to `most` characters by cutting out its middle."""
    text = str(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def name_rows(axes: Any, names: Iterable[object], most: int = 22) -> None:
    """Label the rows of a horizontal chart, first at the top."""
    labels = [short(name, most) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def history_plot(
    history: pd.DataFrame, value: float, bound: float | None, name: str, lower: bool
) -> Plot:
    """Plot the best value found and the proven bound against time.

    `value` and `bound` are the final ones, `name` labels the axis, and `lower` says that a lower
    value is better.
    """
    steps = history.replace([np.inf, -np.inf], np.nan)
    values = steps["value"].cummin() if lower else steps["value"].cummax()
    bounds = steps["bound"].cummax() if lower else steps["bound"].cummin()
    end = max(steps["seconds"].max(), 1e-3) if len(steps) else 1e-3
    seconds = [*steps["seconds"], end * 1.05]

    def draw(axes: Any) -> None:
        axes.step(seconds, [*values.ffill(), value], where="post", color=BLUE, label="best found")
        if bound is not None:
            ends = [*bounds.ffill(), bound]
            axes.step(seconds, ends, "--", where="post", color=ORANGE, label="proven bound")
        axes.set_xlim(left=0)
        if np.ptp(axes.get_ylim()) < 1e-6 * abs(value):
            axes.set_ylim(value - 1e-3 * abs(value), value + 1e-3 * abs(value))

    return plot(
        "Progress of the search",
        "The best value found over time. No bound on the optimum was proven."
        if bound is None
        else "The best possible value lies between the best found and the proven bound.",
        draw,
        "seconds",
        name,
    )
