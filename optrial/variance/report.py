"""The report's section on the variance bound and the estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial.report.plots import BLUE, Tables, plot
from optrial.report.section import Listing, Plot, Section, cell_text, forecast_listing
from optrial.variance.effects_report import (
    effects_listing,
    forest_plots,
    participants_listing,
    survival_plots,
)
from optrial.variance.wording import BOUND_NAMES


def variance_section(result: Mapping[str, Any], tables: Tables) -> Section:
    """The effects first, then any simulation and plots, and lastly the facts about the bound."""
    section = Section("variance", "Variance: how precise the estimate is", checks=result["checks"])
    section.tables += [] if "estimate" in result else forecast_listing(result)
    if "simulation" in result:
        rows = pd.DataFrame(result["simulation"])
        rows = rows.assign(bound=rows["bound"].map(BOUND_NAMES))
        caption = (
            "The experiment, repeated many times on your guessed outcomes. Coverage is the share"
            " of intervals that contain the true effect, power the share that exclude 0, and"
            " width their mean width. Negative is the share of repeats that gave no interval."
        )
        section.tables.append(
            Listing("Simulation", caption, rows, ("coverage", "power", "negative"))
        )
    if "estimate" in result:
        errors = pd.DataFrame(result["std_errors"].items(), columns=["bound", "std_error"])
        errors = errors.assign(
            bound=errors["bound"].map(BOUND_NAMES), std_error=errors["std_error"].astype(float)
        )
        caption = (
            "The interval uses the first; the others are for comparison. Picking the smallest"
            " after seeing the outcomes would not be valid."
        )
        if result["variance_estimator"] == "assisted":
            caption += " Each squared standard error estimates its bound with little bias."
        if len(errors) > 1:
            section.details.append(Listing("Standard error under each bound", caption, errors))
        effects = tables("effects")
        section.tables[:0] = [effects_listing(effects), participants_listing(result)]
        if "event" in result["definition"]:
            section.figures += survival_plots(tables("survival"), result)
        section.figures += forest_plots(effects, result)
    if len(eigenvalues := tables("spectrum")["eigenvalue"]):
        section.figures.append(_spectrum(eigenvalues))
    exposures = tables("exposures")
    if (
        len(exposures)
        and np.ptp(exposures[["exposure_1", "exposure_2"]].to_numpy(), axis=0).max() > 1e-3
    ):
        section.figures.append(_exposures(exposures))
    section.details.append(
        Listing("About the variance bound", _evidence_caption(result), _evidence(result))
    )
    return section


def _evidence_caption(result: Mapping[str, Any]) -> str:
    """What a bound is, and the evidence on whether a tighter one exists."""
    if result["admissible"] is False:
        finding = "dominating_bound.parquet holds a valid bound that is tighter and never looser."
    elif result["admissible"] is None:
        finding = "It is valid, but whether another is tighter and never looser is undecided."
    elif result["form"] == "dense":
        finding = "It is admissible: it is proven that at most 0.01% of its slack can be removed."
    else:
        finding = "It is admissible: no valid bound has less slack on average."
    return (
        "No unit shows both of its potential outcomes, so the estimate's variance (the matrix A)"
        " cannot be estimated without bias. A variance bound (B) can, and is never smaller. The"
        f" excess B − A is its slack. {finding}"
    )


def _evidence(result: Mapping[str, Any]) -> pd.DataFrame:
    precision = result.get("precision", {})
    extra = result.get("diagnostics", {})
    facts = {
        "estimator": result["estimator"].replace("_", " "),
        "form of the bound": result["form"],
        "variance computed by": result["covariance_method"],
        "relative simulation error": result["simulation_error"] or None,
        "pairs of outcomes never observed together": result.get("unobservable_pairs"),
        "removable share of the slack, at most": result["removable_at_most"],
        "objective": result["objective"],
        "proven lower limit of the objective": result["lower_bound"],
        "‖B‖² / n² (smaller gives a steadier standard error)": precision.get("bound_norm2_over_n2"),
        "probability of the rarest pair of outcomes used": precision.get("rarest_pair_used"),
        "‖Cov(R)‖ (dependence between observed pairs)"
        + ("" if extra.get("exact") else ", upper estimate"): extra.get("dependence"),
    }
    return pd.DataFrame(
        [(k, cell_text(v)) for k, v in facts.items() if v is not None],
        columns=["quantity", "value"],
    )


def _spectrum(eigenvalues: pd.Series) -> Plot:
    def draw(axes: Any) -> None:
        axes.stairs(eigenvalues.clip(lower=0), fill=True, color=BLUE)

    caption = (
        "The eigenvalues of B − A, the bound less the true variance. Each is the excess for one"
        " pattern of outcomes; where it is 0, the bound is exact."
    )
    return plot(
        "How conservative the bound is", caption, draw, "pattern of outcomes, by rank", "eigenvalue"
    )


def _exposures(exposures: pd.DataFrame) -> Plot:
    def draw(axes: Any) -> None:
        for name, style in (("exposure_1", "-"), ("exposure_2", "--")):
            shares = np.linspace(0, 1, len(exposures))
            axes.plot(
                shares, np.sort(exposures[name]), style, linewidth=2, label=name.replace("_", " ")
            )
        axes.set_ylim(0, 1)

    caption = (
        "Each unit's probability of receiving each of the two conditions compared (exposures). A"
        " unit with a probability near 0 gets a large weight, which makes the estimate noisy."
    )
    return plot(
        "Exposure probabilities", caption, draw, "share of units, in rising order", "probability"
    )
