"""The report's section on what the responses show."""

from collections.abc import Iterator

import pandas as pd

from optrial.design import fit_plots
from optrial.report.plots import Tables
from optrial.report.section import Listing, Plot, Section
from optrial.report.words import Result, p_text

_MOST_PLOTTED = 6


def fit_section(fit: Result, tables: Tables) -> Section:
    """The best setting and the effects, the plots of each response, and then the fits."""
    section = Section("design", "Analysis: what the runs show")
    if best := fit["best"]:
        section.tables += [_setting_listing(best), _predictions_listing(best)]
    anova = tables("anova")
    if len(anova):
        section.tables.append(_anova_listing(anova, fit))
    for response in fit["responses"][:_MOST_PLOTTED]:
        section.figures += _plots(response, fit, tables)
    unplotted = f" Only the first {_MOST_PLOTTED} are plotted." * (
        len(fit["responses"]) > _MOST_PLOTTED
    )
    caption = (
        "Sigma is the error's standard deviation. R² is the share of the variation that the model"
        " explains. The predicted R² does so for runs that are left out in turn, and one far below"
        f" R² warns of overfitting.{unplotted}"
    )
    section.details.append(
        Listing("How well the model fits", caption, tables("fit_summary").dropna(axis=1, how="all"))
    )
    caption = (
        "The estimated parameters in the spec's own units, with confidence intervals from low to"
        " high."
    )
    section.details.append(Listing("Fitted model", caption, _by_response(tables("fit"))))
    return section


def _by_response(table: pd.DataFrame) -> pd.DataFrame:
    """With the response first, or without it if there is only one."""
    leading = ["response"] * (table["response"].nunique() > 1)
    return table[[*leading, *table.columns.drop("response")]]


def _setting_listing(best: Result) -> Listing:
    caption = "Where the fitted model best meets the goal. Confirm it with a run."
    shown = {
        k: f"{v + 0.0:.12g}" if isinstance(v, float) else v for k, v in best["setting"].items()
    }
    return Listing("Best setting", caption, pd.DataFrame([shown]))


def _predictions_listing(best: Result) -> Listing:
    table = pd.DataFrame(best["predictions"])
    figures = ["prediction", "low", "high", "run_low", "run_high"]
    caption = (
        f"Low and high are the {best['level'] * 100:g}% interval for the mean, and run low and run"
        " high that for one confirming run. Neither allows for the setting having been picked as"
        " the best."
        + " A prediction taken back from a transformed scale is a median."
        * bool(table["from"].any())
    )
    table = table[["response"]].join(table[figures].astype(float))
    if own := best["desirabilities"]:
        table["desirability"] = table["response"].map(own)
    return Listing(
        "What to expect there", caption, table.rename(columns=lambda name: name.replace("_", " "))
    )


def _anova_listing(anova: pd.DataFrame, fit: Result) -> Listing:
    caption = (
        "Each effect is tested given all the others, at the centre of the region. An estimate is"
        " for factors on [−1, 1], so the change from end to end is twice that."
    )
    if not fit["responses"][0]["model"]:
        caption = "Each parameter is tested against 0, given the others."
    if any(each["test"] == "Lenth" for each in fit["responses"]):
        caption += " With no degrees of freedom for error, the standard error is Lenth's."
    if anova["kept"].all():
        anova = anova.drop(columns="kept")
    else:
        caption += " An effect that was dropped has its last test. Selection flatters those kept."
        anova = anova.assign(kept=anova["kept"].map({True: "yes", False: "no"}))
    shown = anova.assign(p_value=anova["p_value"].map(p_text))
    return Listing("Analysis of variance", caption, _by_response(shown))


def _plots(response: Result, fit: Result, tables: Tables) -> Iterator[Plot]:
    name = response["response"]

    def own(table: str) -> pd.DataFrame:
        rows = tables(table)
        return rows[rows["response"] == name] if "response" in rows else rows

    tests = own("lenth") if len(own("lenth")) else own("anova")
    unjudged = len(own("lenth")) or response["test"] == "Lenth" or tests["p_value"].isna().all()
    if response["model"] and unjudged and tests["estimate"].notna().any():
        yield fit_plots.half_normal_plot(name, tests, fit["alpha"])
    elif response["model"] and tests["p_value"].notna().any():
        yield fit_plots.pareto_plot(name, tests, fit["alpha"])
    if best := fit["best"]:
        slices = {
            kind: rows for kind, rows in own("slices").groupby("plot") if rows["y"].notna().any()
        }
        measured = next((p["response"] for p in best["predictions"] if p["from"] == name), name)
        if "main" in slices and len(best["setting"]) > 1:  # with one factor, it is the profile
            yield fit_plots.main_effects_plot(name, slices["main"])
        if "interaction" in slices:
            yield fit_plots.interaction_plot(name, slices["interaction"])
        if "profile" in slices:
            yield fit_plots.profile_plot(measured, slices["profile"])
        if "contour" in slices and slices["contour"]["y"].nunique() > 2:
            yield fit_plots.contour_plot(measured, slices["contour"], best["setting"])
    if response["sigma"] is not None or response["test"] == "Wald":
        yield fit_plots.residual_plot(name, own("residuals"))
