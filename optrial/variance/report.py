"""The report's section on the variance bound and the estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optrial.report.plots import BLUE, GREY, Tables, name_rows, plot
from optrial.report.section import Listing, Plot, Section, cell_text, forecast_listing
from optrial.variance.wording import BOUND_NAMES


def variance_section(result: Mapping[str, Any], tables: Tables) -> Section:
    section = Section("variance", "Variance: how sure the estimate is", checks=result["checks"])
    section.tables += forecast_listing(result)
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
        section.details.append(Listing("Standard error under each bound", caption, errors))
        section.figures += [_intervals(result, errors.dropna())] if result["std_error"] else []
    if len(eigenvalues := tables("spectrum")["eigenvalue"]):
        section.figures.append(_spectrum(eigenvalues))
    section.figures.append(_exposures(tables("exposures")))
    section.details.append(Listing("Evidence", _evidence_caption(result), _evidence(result)))
    return section


def _evidence_caption(result: Mapping[str, Any]) -> str:
    if result["admissible"] is False:
        return "The bound is inadmissible: dominating_bound.parquet is valid and never larger."
    if result["admissible"]:
        return (
            "The bound is admissible: a dual certificate limits the removable slack to 0.0001 of"
            " its trace or less."
        )
    return "Neither a certificate of admissibility nor a dominating bound was found in time."


def _evidence(result: Mapping[str, Any]) -> pd.DataFrame:
    precision, extra = result["precision"], result.get("diagnostics", {})
    facts = {
        "estimator": result["estimator"].replace("_", " "),
        "covariance by": result["covariance_method"],
        "relative simulation error": result["simulation_error"] or None,
        "unobservable pairs": result["unobservable_pairs"],
        "removable share of the slack, at most": result["removable_at_most"],
        "objective": result["objective"],
        "proven lower bound": result["lower_bound"],
        "‖B‖² / n² (small: a precise variance estimate)": precision["bound_norm2_over_n2"],
        "probability of the rarest pair used": precision["rarest_pair_used"],
        "‖Cov(R)‖" + ("" if extra.get("exact") else ", upper estimate"): extra.get("dependence"),
    }
    return pd.DataFrame(
        [(k, cell_text(v)) for k, v in facts.items() if v is not None],
        columns=["quantity", "value"],
    )


def _intervals(result: Mapping[str, Any], errors: pd.DataFrame) -> Plot:
    critical = (result["interval"][1] - result["estimate"]) / result["std_error"]

    def draw(axes: Any) -> None:
        for row, error in enumerate(errors["std_error"]):
            axes.errorbar(
                result["estimate"],
                row,
                xerr=critical * error,
                fmt="o",
                capsize=5,
                color=GREY if row else BLUE,
            )
        axes.axvline(0, color="black", linewidth=0.6)
        name_rows(axes, errors["bound"])

    caption = f"{result['level'] * 100:g}% intervals. The chosen bound is at the top."
    return plot(
        "Estimate and interval",
        caption,
        draw,
        "effect of the first exposure over the second",
        "bound",
    )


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
