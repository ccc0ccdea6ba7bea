"""A bound and an estimate in plain words, for the terminal, the report and notebooks alike."""

import json
from collections.abc import Sequence

from optrial.report.words import Result, forecast_sentences, roughly, to_precision

BOUND_NAMES = {
    "optimized": "optimized",
    "aronow_samii": "Aronow–Samii",
    "weighted_aronow_samii": "weighted Aronow–Samii",
    "neyman": "Neyman",
    "file": "given",
}


_METHODS = {
    "textbook": "the design's standard error",
    "draws": "the spread over the draws",
    "bound": "an estimate of the variance bound",
    "unbiased": "an unbiased estimate of the variance bound",
}


_MOST_LINES = 12


def effect_labels(rows: Sequence[Result]) -> list[str]:
    """Each row by what sets it apart."""
    outcomes = len({row["outcome"] for row in rows}) > 1
    labels = []
    for row in rows:
        named = (row["arm"], row["versus"]) != ("1", "0") or any(r["arm"] != "1" for r in rows)
        parts = [row["outcome"] * outcomes, f"{row['arm']} − {row['versus']}" * named, row["group"]]
        parts.append(row["term"] and f"coefficient of {row['term']}")
        labels.append(", ".join(filter(None, parts)) or "everyone")
    return labels


def _listed_effects(result: Result) -> list[str]:
    rows = result["effects"]
    lines = [f"The estimated effects, with {result['level'] * 100:g}% intervals, are:"]
    for row, label in zip(rows[:_MOST_LINES], effect_labels(rows), strict=False):
        if row["std_error"] is None:
            lines.append(f"{label}: no interval.")
            continue
        point, low, high = (
            to_precision(row[k], row["std_error"]) for k in ("estimate", "low", "high")
        )
        lines.append(f"{label}: {point}, from {low} to {high}.")
    more = f"effects.csv has {len(rows) - _MOST_LINES} more. " * (len(rows) > _MOST_LINES)
    method = _METHODS[result["interval_method"]]
    alone = ", each holds on its own," * (len(rows) > 1)
    return [*lines, f"{more}The intervals are approximate{alone} and use {method}."]


def effect_sentences(result: Result) -> list[str]:
    if result.get("effects"):
        return _listed_effects(result)
    if (error := result["std_error"]) is None:
        why = "negative" if (result["variance"] or 0) < 0 else "unknown"
        return [
            f"The estimated effect is {result['estimate']:.4g}. Its variance estimate is {why}, so"
            " there is no interval."
        ]
    point, low, high = (to_precision(x, error) for x in (result["estimate"], *result["interval"]))
    sentences = [
        f"The estimated effect is {point}, with a {result['level'] * 100:g}% interval from {low} to"
        f" {high} (standard error {to_precision(error, error)})."
    ]
    plain = result.get("equivalent_units")
    units = result.get("analysed_units", 0)
    if plain and abs(plain / units - 1) > 0.05 and plain < 1e6 * units:
        sentences.append(
            f"These {units:,} units are about as precise as {roughly(plain)} plainly randomized"
            " ones."
        )
    if method := result.get("interval_method"):
        df = result["df"]
        shape = "the normal distribution"
        if df:
            shape = (
                f"Student's t with {f'{df:,.1f}'.removesuffix('.0') if df < 30 else roughly(df)}"
            )
            shape += " degrees of freedom"
        sentences.append(f"The interval is approximate: it uses {_METHODS[method]}, and {shape}.")
    return sentences


def admissibility_sentence(admissible: bool | None, share: float) -> str:
    if admissible:
        return "It is admissible: no valid bound is narrower for all outcomes."
    if admissible is None and share >= 1:
        return "Whether it is optimal or admissible is undecided."
    if admissible is None:
        return (
            f"Whether it is admissible is undecided: at most {share:.2%} of its slack could be"
            " removed."
        )
    return f"It is not admissible: a valid bound with {share:.1%} less slack is never wider."


def variance_sentences(result: Result) -> list[str]:
    if "estimate" in result:
        first = effect_sentences(result)
    else:
        first = ["There are no outcomes yet; the analysis is ready for them."]
        first += forecast_sentences(result)
    valid = f"The {BOUND_NAMES[result['bound']]} variance bound is proven valid for any outcomes"
    if result["covariance_method"] == "simulation":
        valid += f", up to a simulation error of {result['simulation_error']:.1%} in the variance"
    if result["covariance_method"] == "linearisation":
        valid += ", for the estimator's linearisation"
    if result.get("scope"):
        valid += f", if {result['scope']}"
    aim = "objective" if result.get("form", "dense") == "dense" else "trace"
    if result["status"] == "optimal":
        valid += f", and to minimise its {aim}"
    elif result["gap"] is not None:
        valid += f", and within {result['gap']:.2%} of the least {aim}"
        valid += f" (it was solved in {result['groups']} groups)" if result["groups"] > 1 else ""
    return [
        *first,
        f"{valid}. {admissibility_sentence(result['admissible'], result['removable_slack'])}",
    ]


def not_randomized(assign: Result | None = None, in_python: bool = False) -> str:
    """Why an assignment without draws has no design-based interval, and what can still be done.

    `assign` has the settings that made it, if they are known.
    """
    settings = assign or {}
    groups = {"blocks": settings.get("strata"), "clusters": settings.get("clusters")}
    design = {"kind": "complete"} | {key: name for key, name in groups.items() if name}
    keys: dict[str, object] = {"randomization": design, "estimator": "aipw"}
    keys |= {key: settings[key] for key in ("model", "id") if settings.get(key)}
    keys |= {"missing": "indicate"} if settings.get("missing") == "indicate" else {}
    arm = "arm" if settings.get("arms") else "treated"
    keys |= {"treatment": arm, "where": f"not missing({arm})"}
    keys |= {"control": next(iter(settings["arms"]))} if settings.get("arms") else {}
    if in_python:
        before = "call `partition` with `draws=2000`"
        listed = ", ".join(f"{key}={value!r}" for key, value in keys.items())
        after = f"call `variance_bound` on the assignment's `table` with {listed}"
    else:
        before = "set `assign.draws: 2000` and run with `--reassign`, which moves people"
        after = (
            "copy assignment.csv, add the outcomes, and analyse it in a spec of its own:"
            f" `variance: {json.dumps({'units': 'assignment.csv', **keys}, ensure_ascii=False)}`"
            " with your `outcome`"
        )
    known = (
        "" if assign else ", its covariates as `model`, and any `blocks` or `clusters` that it had"
    )
    return (
        "This assignment was made without `draws`: it was optimized and not randomized, so it"
        f" allows no design-based interval. If nobody has been treated yet, {before}. If the trial"
        f" has run, do not. Instead, {after}{known}. That interval is model-based. It assumes that"
        " the outcome is linear in the covariates, with errors that are independent of each other"
        " and of the arms."
    )
