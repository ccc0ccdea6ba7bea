"""The report's section on the design."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from optrial.design.plots import (
    correlation_plot,
    points_plot,
    power_plot,
    prior_plot,
    residual_plots,
    triangle_plot,
)
from optrial.numerics.linalg import Floats
from optrial.report.plots import Tables, history_plot, plot
from optrial.report.section import Listing, Section


def design_section(
    result: Mapping[str, Any],
    design: pd.DataFrame,
    tables: Tables,
    covariance: Floats,
    facts: Mapping[str, Any],
    history: pd.DataFrame,
    sizing: tuple[pd.DataFrame, float] | None,
) -> Section:
    """`facts` are those of the describing stage. `sizing` has the power by runs, and its aim."""
    section = Section("design", "Design: which runs to make", checks=result["checks"])
    section.tables.append(
        Listing("Runs", "Make them in the random order of run_sheet.csv.", _legible(design))
    )
    candidates = tables("candidates")
    curve = tables("prediction")
    blocked = bool(result.get("blocks"))
    listed = result.get("listed", True)
    if len(candidates.columns) and set(candidates.columns) <= set(design.columns):
        if components := facts.get("components"):
            section.figures.append(triangle_plot(design, candidates, components, blocked))
        else:
            section.figures.append(points_plot(design, candidates, blocked, listed))
    if sizing:
        section.figures.append(power_plot(*sizing, result["runs"]))
    if result.get("prior"):
        section.figures.append(prior_plot(tables("prior")))
    if (result.get("fit") or {}).get("fitted"):
        caption = "The best setting's interval does not allow for its having been picked."
        section.tables.append(Listing("Fit", caption, tables("fit")))
        section.figures += residual_plots(tables("residuals"))
    among = "candidates" if listed else "region"
    section.figures += [
        plot(
            "Prediction variance",
            f"Fraction of design space: the share of the {among} at or below each variance. Low"
            " and flat is good.",
            lambda axes: (axes.plot(curve["fraction"], curve["variance"]), axes.set_ylim(bottom=0)),
            f"fraction of the {among}",
            "variance / error variance",
        ),
        correlation_plot(covariance, result["terms"]),
        history_plot(
            history,
            result["value"],
            result["bound"],
            f"criterion {result['criterion']}",
            lower=True,
        ),
    ]
    errors = "Standard errors are for an error standard deviation of 1. Power is the effect's."
    if blocked:
        errors += " They allow for the blocks, and each term is tested in its own stratum."
    if "alpha" in facts:
        section.details.append(_power_listing(tables, facts))
    efficiency = (
        "Lower values are better. Efficiency is at least this, relative to the best approximate"
        " design for that criterion: as many runs, divisible and free of constraints. It is blank"
        " if there is no bound, or if fixed runs outside the candidates beat that design."
    )
    section.details += [
        Listing("Terms", errors, tables("terms"), ("power",)),
        Listing("Criteria", efficiency, tables("criteria"), ("efficiency",)),
    ]
    if "pure_error_df" in result:
        figures = {
            "mean prediction variance": result["mean_prediction_variance"],
            "df for pure error": result["pure_error_df"],
            "df for lack of fit": result["lack_of_fit_df"],
        }
        caption = "A test of the model's fit needs degrees of freedom of both kinds."
        section.details.append(Listing("Prediction and error", caption, pd.DataFrame([figures])))
        if len(aliases := tables("aliases")):
            caption = (
                "If an interaction that the model leaves out is real, a term's estimate is off"
                " by this weight times it, in coded units. aliases.csv has them all."
            )
            largest = aliases.sort_values("weight", key=lambda weight: -weight.abs(), kind="stable")
            section.details.append(Listing("Aliases", caption, largest, most=30))
    if len(slacks := tables("slacks")):
        section.details.append(
            Listing(
                "Constraints",
                "How much room each has left; 0 means that it binds.",
                slacks.assign(slack=slacks["slack"].round(9) + 0.0),
            )
        )
    return section


def _legible(design: pd.DataFrame) -> pd.DataFrame:
    """With every digit of the settings far from 0, such as years, which would else look alike."""
    numbers = design.select_dtypes("float")
    ranges = numbers.max() - numbers.min()
    far = numbers.columns[numbers.abs().max() > 100 * ranges]
    return design.assign(**{name: design[name].map("{:.15g}".format, "ignore") for name in far})


def _power_listing(tables: Tables, facts: Mapping[str, Any]) -> Listing:
    """For a category under `effect_size`, it also has the power for two levels as far apart."""
    table = tables("power")
    test = f"Of a {facts['alpha']:.3g} test"
    whole = "A category is tested as a whole."
    if difference := facts.get("difference"):
        caption = (
            f"{test} for a difference of {difference:g} error standard deviations between two"
            f" levels of a factor, or between its ends. {whole}"
        )
        return Listing("Power", caption, table, ("power",))
    size = (
        "at the guessed parameters"
        if facts["guessed"]
        else f"for a coefficient of {facts['effect_size']:g} error standard deviations"
    )
    caption = (
        f"{test} {size}, with numeric factors on [−1, 1] and categories in effect coding. {whole}"
    )
    if not facts.get("both_powers"):
        return Listing("Power", caption, table, ("power",))
    apart = f"{2 * facts['effect_size']:g}"
    column = f"power for a difference of {apart}"
    caption += (
        f" The last column is for two levels that are {apart} standard deviations apart, which is"
        f" harder to detect among three or more. Set `difference: {apart}` to plan for that."
    )
    both = table.assign(**{column: tables("power_of_difference")["power"]})
    return Listing("Power", caption, both, ("power", column))
