"""The report's section on the variance bound and the estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial.report.plots import BLUE, GREY, Tables, name_rows, plot
from optrial.report.section import Listing, Plot, Section, cell_text, forecast_listing
from optrial.report.words import p_text, to_precision
from optrial.variance.wording import BOUND_NAMES, effect_labels

_MOST_ROWS = 40
_MOST_FORESTS = 8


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
        section.tables.insert(0, _effects(effects))
        section.figures += _forests(effects.dropna(subset="low"), result["level"])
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


def _effects(effects: pd.DataFrame) -> Listing:
    shown = effects.drop(columns=["randomization_test", "units"])
    empty = [name for name in shown if shown[name].replace("", None).isna().all()]
    figures = {
        name: [
            to_precision(x, e) if e > 0 else cell_text(x)
            for x, e in zip(shown[name], shown["std_error"], strict=True)
        ]
        for name in ("estimate", "std_error", "low", "high")
    }
    figures |= {name: shown[name].map(p_text) for name in ("p_value", "p_holm", "p_randomization")}
    caption = (
        "Low and high are the ends of the confidence interval, and df its degrees of freedom."
        " p_value tests for no average effect, and p_holm adjusts it for all the rows (Holm's"
        " method). p_randomization tests for no effect on any unit, by redrawing the assignment."
        " effects.csv has every row."
    )
    return Listing(
        "Effects", caption, shown.assign(**figures, df=shown["df"].round(1)).drop(columns=empty)
    )


def _forests(effects: pd.DataFrame, level: float) -> list[Plot]:
    """A forest plot for each outcome. Coefficients are left out, since their units differ."""
    averages = effects[effects["term"] == ""]
    return [
        _forest(name, rows.head(_MOST_ROWS), level)
        for name, rows in list(averages.groupby("outcome", sort=False))[:_MOST_FORESTS]
    ]


def _forest(outcome: str, rows: pd.DataFrame, level: float) -> Plot:
    def draw(axes: Any) -> None:
        places = np.arange(len(rows))
        colours = [GREY if group else BLUE for group in rows["group"]]
        axes.hlines(places, rows["low"], rows["high"], colors=colours, linewidth=2)
        axes.scatter(rows["estimate"], places, color=colours, zorder=3)
        axes.axvline(0, color="black", linewidth=0.6)
        name_rows(axes, effect_labels(rows.to_dict("records")), 34)

    caption = (
        f"Estimates with {level * 100:g}% confidence intervals."
        + " Subgroups are grey." * bool((rows["group"] != "").any())
    )
    height = max(2.2, 1.0 + 0.26 * len(rows))
    return plot(f"Effect on {outcome}", caption, draw, f"difference in {outcome}", "", height)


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
