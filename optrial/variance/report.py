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
    section = Section("variance", "Variance: how sure the estimate is", checks=result["checks"])
    section.tables += [] if "estimate" in result else forecast_listing(result)
    if "simulation" in result:
        rows = pd.DataFrame(result["simulation"])
        rows = rows.assign(bound=rows["bound"].map(BOUND_NAMES))
        caption = (
            "The experiment repeated on your guessed outcomes. Negative is the share of draws"
            " without an interval."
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
            "The first is the one chosen. Picking the smallest after seeing the outcomes would not"
            " be valid."
        )
        if result["variance_estimator"] == "assisted":
            caption += " Each is approximately, not exactly, unbiased for its bound."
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
    section.details.append(Listing("Evidence", _evidence_caption(result), _evidence(result)))
    return section


def _evidence_caption(result: Mapping[str, Any]) -> str:
    if result["admissible"] is False:
        return "The bound is inadmissible: dominating_bound.parquet is valid and never larger."
    if result["form"] != "dense":
        least = "Its slack has the least trace that any can have, so it is admissible."
        return (
            least if result["admissible"] else "The bound is valid. Its admissibility is undecided."
        )
    if result["admissible"]:
        return (
            "The bound is admissible: a dual certificate limits the removable slack to 0.0001 of"
            " its trace or less."
        )
    return "Neither a certificate of admissibility nor a dominating bound was found in time."


def _evidence(result: Mapping[str, Any]) -> pd.DataFrame:
    precision = result.get("precision", {})
    extra = result.get("diagnostics", {})
    facts = {
        "estimator": result["estimator"].replace("_", " "),
        "form of the bound": result["form"],
        "covariance by": result["covariance_method"],
        "relative simulation error": result["simulation_error"] or None,
        "unobservable pairs": result.get("unobservable_pairs"),
        "removable share of the slack, at most": result["removable_at_most"],
        "objective": result["objective"],
        "proven lower bound": result["lower_bound"],
        "‖B‖² / n² (small: a precise variance estimate)": precision.get("bound_norm2_over_n2"),
        "probability of the rarest pair used": precision.get("rarest_pair_used"),
        "‖Cov(R)‖" + ("" if extra.get("exact") else ", upper estimate"): extra.get("dependence"),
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
        "All are in effects.csv. Holm's p-value allows for every row. The randomization test asks"
        " whether any unit is affected at all."
    )
    return Listing(
        "Effects", caption, shown.assign(**figures, df=shown["df"].round(1)).drop(columns=empty)
    )


def _forests(effects: pd.DataFrame, level: float) -> list[Plot]:
    """One for each outcome, since their units differ. Those of the terms differ too."""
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

    caption = f"Estimates with {level * 100:g}% intervals." + " Subgroups are grey." * bool(
        (rows["group"] != "").any()
    )
    height = max(2.2, 1.0 + 0.26 * len(rows))
    return plot(f"Effect on {outcome}", caption, draw, f"difference in {outcome}", "", height)


def _spectrum(eigenvalues: pd.Series) -> Plot:
    def draw(axes: Any) -> None:
        axes.stairs(eigenvalues.clip(lower=0), fill=True, color=BLUE)

    caption = (
        "Eigenvalues of B − A. For outcomes along the zero ones, the bound is the true variance."
    )
    return plot("Spectrum of the slack", caption, draw, "direction, by rank", "eigenvalue")


def _exposures(exposures: pd.DataFrame) -> Plot:
    def draw(axes: Any) -> None:
        for name, style in (("exposure_1", "-"), ("exposure_2", "--")):
            shares = np.linspace(0, 1, len(exposures))
            axes.plot(
                shares, np.sort(exposures[name]), style, linewidth=2, label=name.replace("_", " ")
            )
        axes.set_ylim(0, 1)

    caption = "Units with probabilities near 0 get large weights."
    return plot(
        "Exposure probabilities", caption, draw, "share of units, in rising order", "probability"
    )
