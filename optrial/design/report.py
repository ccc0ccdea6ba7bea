"""The report's section on the design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Floats
from optrial.report.plots import BLUE, GREY, Tables, history_plot, plot, short
from optrial.report.section import Listing, Plot, Section


def design_section(
    result: Mapping[str, Any],
    design: pd.DataFrame,
    tables: Tables,
    covariance: Floats,
    effect: float,
    history: pd.DataFrame,
) -> Section:
    section = Section("design", "Design: which runs to make", checks=result["checks"])
    section.tables.append(
        Listing("Runs", "Make them in the random order of run_sheet.csv.", design)
    )
    candidates, curve = tables("candidates"), tables("prediction")
    if len(candidates.columns) and set(candidates.columns) <= set(design.columns):
        section.figures.append(_points(design, candidates))
    section.figures += [
        plot(
            "Prediction variance",
            "Fraction of design space: the share of candidates at or below each variance. Low and"
            " flat is good.",
            lambda axes: (axes.plot(curve["fraction"], curve["variance"]), axes.set_ylim(bottom=0)),
            "fraction of the candidates",
            "variance / error variance",
        ),
        _correlations(covariance, result["terms"]),
        history_plot(
            history,
            result["value"],
            result["bound"],
            f"criterion {result['criterion']}",
            lower=True,
        ),
    ]
    power = (
        "Standard errors are for an error standard deviation of 1. Power is that of a two-sided 5%"
        f" test when the coefficient is {effect:g}; it needs more runs than terms."
    )
    efficiency = (
        "Lower values are better. Efficiency is at least this, relative to the best approximate"
        " design for that criterion: as many runs, divisible and free of constraints."
    )
    section.details += [
        Listing("Terms", power, tables("terms"), ("power",)),
        Listing("Criteria", efficiency, tables("criteria"), ("efficiency",)),
    ]
    if len(slacks := tables("slacks")):
        section.details.append(
            Listing(
                "Constraints",
                "How much room each has left; 0 means that it binds.",
                slacks.round(9),
            )
        )
    return section


def _points(design: pd.DataFrame, candidates: pd.DataFrame) -> Plot:
    names = list(candidates.nunique().sort_values(ascending=False, kind="stable").index[:2])
    chosen = design.groupby(names, as_index=False)["count"].sum()
    spots = candidates[names].drop_duplicates()

    def along(frame: pd.DataFrame, position: int) -> Any:
        values = frame[names[position]]
        return values if values.dtype.kind in "fiM" else values.astype("str").map(short)

    def draw(axes: Any) -> None:
        single = len(names) == 1
        axes.scatter(
            along(spots, 0),
            np.zeros(len(spots)) if single else along(spots, 1),
            s=7,
            color=GREY,
            label="candidates",
        )
        area = (
            45
            if single
            else (30 if len(chosen) > 40 else 55)
            * chosen["count"]
            / max(chosen["count"].max() / 4, 1)
        )
        axes.scatter(
            along(chosen, 0),
            chosen["count"] if single else along(chosen, 1),
            s=area,
            color=BLUE,
            alpha=0.8,
            label="runs",
        )
        if single:
            axes.vlines(along(chosen, 0), 0, chosen["count"], color=BLUE)
            axes.yaxis.get_major_locator().set_params(integer=True)

    caption = (
        "The height is the number of runs."
        if len(names) == 1
        else "A marker's area is its number of runs."
    )
    caption += " The two factors with the most levels are shown." if candidates.shape[1] > 2 else ""
    return plot(
        "Runs among the candidates", caption, draw, names[0], names[1] if len(names) > 1 else "runs"
    )


def _correlations(covariance: Floats, terms: list[str]) -> Plot:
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
        "White cells are terms that are estimated independently.",
        draw,
        axis,
        axis,
        4.2,
    )
