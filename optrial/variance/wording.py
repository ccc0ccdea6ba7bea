"""A bound and a run in plain words, for the terminal, the report and notebooks alike."""

import json

from optrial.report.words import Result, forecast_sentences
from optrial.variance.effect_wording import effect_sentences

BOUND_NAMES = {
    "optimized": "optimized",
    "aronow_samii": "Aronow–Samii",
    "weighted_aronow_samii": "weighted Aronow–Samii",
    "neyman": "Neyman",
    "file": "given",
}


def admissibility_sentence(admissible: bool | None, share: float) -> str:
    """Whether a tighter bound exists. `share` is the removable part of the slack's trace."""
    if admissible:
        return "It is admissible: no other valid bound is sometimes tighter and never looser."
    slack = "its slack (its excess over the true variance)"
    if admissible is False:
        return (
            f"It is not admissible: another valid bound removes {share:.1%} of {slack} and is"
            " never looser."
        )
    limit = f" Such a bound could remove at most {share:.2%} of {slack}." * (share < 1)
    return (
        "Whether it is admissible (no other valid bound is sometimes tighter and never looser) is"
        f" undecided.{limit}"
    )


def _bound_sentence(result: Result) -> str:
    """That the bound is valid, under which conditions, and how near the best it is."""
    text = (
        f"The {BOUND_NAMES[result['bound']]} variance bound (an upper limit on the estimate's"
        " variance) is proven valid for any outcomes"
    )
    if result["covariance_method"] == "simulation":
        text += f", up to a simulation error of {result['simulation_error']:.1%} in the variance"
    if result["covariance_method"] == "linearisation":
        text += ", for the estimator's large-sample (linear) approximation"
    if result.get("scope"):
        text += f", if {result['scope']}"
    aim = "its average excess over the true variance"
    if result.get("form", "dense") == "dense":
        aim = "`objective` (the chosen measure of a bound's size)"
    if result["status"] == "optimal":
        text += f". It is proven to minimise {aim}"
    elif result["gap"] is not None:
        text += f". Another valid bound could lower {aim} by at most {result['gap']:.2%}"
        text += f" (it was solved in {result['groups']} groups)" if result["groups"] > 1 else ""
    return f"{text}."


def variance_sentences(result: Result) -> list[str]:
    """The summary of a run: the effect, or else the power forecast, and then the bound."""
    if "estimate" in result:
        first = effect_sentences(result)
    else:
        first = ["There are no outcomes yet, so no effect is estimated. The analysis is ready."]
        first += forecast_sentences(result)
    admissibility = admissibility_sentence(result["admissible"], result["removable_slack"])
    return [*first, _bound_sentence(result), admissibility]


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
