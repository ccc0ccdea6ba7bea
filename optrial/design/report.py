"""The report's section on the design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial.design.plots import (
    correlation_plot,
    points_plot,
    power_plot,
    prediction_variance_plot,
    prior_plot,
    triangle_plot,
)
from optrial.design.wording import criterion_glossary
from optrial.numerics.linalg import Floats
from optrial.report.plots import Tables, history_plot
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
    """The runs to make, then the plots and tables that describe them.

    `facts` are those of the describing stage. `sizing` has the power at each number of runs that
    was tried, and the power that was asked for.
    """
    # The summary links to `design`, which is the analysis if there is one.
    anchor = "runs" if (result.get("fit") or {}).get("fitted") else "design"
    section = Section(anchor, "Design: which runs to make", checks=result["checks"])
    caption = (
        "Each row is a setting, and count is the number of runs to make there. Make them in the"
        " random order of run_sheet.csv."
    )
    section.tables.append(Listing("Runs", caption, _legible(design)))
    candidates = tables("candidates")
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
    criterion = f"{result['criterion']} criterion"
    section.figures += [
        prediction_variance_plot(tables("prediction"), listed),
        correlation_plot(covariance, result["terms"]),
        history_plot(history, result["value"], result["bound"], criterion, lower=True),
    ]
    if "alpha" in facts:
        section.details.append(_power_listing(tables, facts))
    section.details.append(_terms_listing(tables("terms"), blocked))
    section.details.append(_criteria_listing(tables("criteria")))
    if "pure_error_df" in result:
        section.details.append(_error_listing(result))
        if len(aliases := tables("aliases")):
            section.details.append(_alias_listing(aliases))
    if len(slacks := tables("slacks")):
        caption = "The slack is how far the design is from a constraint's limit. At 0 it is on it."
        rounded = slacks.assign(slack=slacks["slack"].round(9) + 0.0)
        section.details.append(Listing("Constraints", caption, rounded))
    return section


def _terms_listing(terms: pd.DataFrame, blocked: bool) -> Listing:
    caption = (
        "The standard error of each term's estimate, if the error standard deviation is 1, and the"
        " power to detect the effect that the term belongs to."
    )
    if blocked:
        caption += (
            " Both allow for the blocks. The stratum says whether a term is tested against the"
            " variation within blocks or between them."
        )
    return Listing("Standard errors", caption, terms, ("power",))


def _criteria_listing(criteria: pd.DataFrame) -> Listing:
    caption = (
        "The design's value under each criterion, where lower is better:"
        f" {criterion_glossary(list(criteria['criterion']))} The efficiency is a lower limit. It"
        " compares the design with the best approximate design, which has as many runs but may"
        " divide them into fractions and ignore the constraints. It is blank if no limit is known,"
        " or if fixed runs outside the candidates beat that design."
    )
    # Each efficiency is a guarantee, so it is rounded down to the digits that are shown.
    efficiency = np.floor(1000 * criteria["efficiency"] + 1e-9) / 1000
    return Listing("Criteria", caption, criteria.assign(efficiency=efficiency), ("efficiency",))


def _error_listing(result: Mapping[str, Any]) -> Listing:
    figures = {
        "mean prediction variance": result["mean_prediction_variance"],
        "df for pure error": result["pure_error_df"],
        "df for lack of fit": result["lack_of_fit_df"],
    }
    caption = (
        "A test of the model's fit needs degrees of freedom (df) of both kinds. Those for pure"
        " error come from repeated runs, and those for lack of fit from having more different"
        " settings than parameters."
    )
    return Listing("Prediction and error", caption, pd.DataFrame([figures]))


def _alias_listing(aliases: pd.DataFrame) -> Listing:
    caption = (
        "An interaction that the model leaves out biases the estimates that are aliased with it."
        " The bias of a term's estimate is the weight times the interaction's coefficient, in coded"
        " units. The largest weights come first, and aliases.csv has them all."
    )
    largest = aliases.sort_values("weight", key=lambda weight: -weight.abs(), kind="stable")
    return Listing("Aliases", caption, largest, most=30)


def _legible(design: pd.DataFrame) -> pd.DataFrame:
    """Writes out settings far from 0, such as years, which would look alike once rounded."""
    numbers = design.select_dtypes("float")
    ranges = numbers.max() - numbers.min()
    far = numbers.columns[numbers.abs().max() > 100 * ranges]
    return design.assign(**{name: design[name].map("{:.15g}".format, "ignore") for name in far})


def _power_listing(tables: Tables, facts: Mapping[str, Any]) -> Listing:
    """The power to detect each effect.

    If the effects' size is given as a coefficient, a category of three or more levels also gets
    the power to detect a difference of twice that size between two of its levels.
    """
    table = tables("power")
    level = f"{facts['alpha']:.3g}"
    test = f"Power is the chance that a test at level {level} detects an effect. It is given"
    whole = "All the levels of a categorical factor are tested together."
    if difference := facts.get("difference"):
        caption = (
            f"{test} for a difference of {difference:g} error standard deviations between two"
            f" levels of a factor, or between the ends of its range. {whole}"
        )
        return Listing("Power", caption, table, ("power",))
    size = (
        "at the guessed parameters"
        if facts["guessed"]
        else f"for a coefficient of {facts['effect_size']:g} error standard deviations"
    )
    caption = (
        f"{test} {size}, with numeric factors scaled to [−1, 1] and categorical ones in"
        f" effect coding (contrasts that sum to zero). {whole}"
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
