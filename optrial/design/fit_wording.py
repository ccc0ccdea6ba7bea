"""What the responses show, in plain words: the decision first, and then what it rests on.

A result that an earlier release stored has no `responses`, and only one prediction.
"""

from collections.abc import Mapping, Sequence

from optrial.errors import counted, listing
from optrial.report.words import Result, p_text, to_precision

_MOST_NAMED = 12


def _and(items: Sequence[str]) -> str:
    *others, last = items
    if len(items) > _MOST_NAMED:
        return listing(items, _MOST_NAMED)
    return f"{', '.join(others)} and {last}" if others else last


def fit_sentences(fit: Result) -> list[str]:
    """The factors that matter, the best setting, what to expect there, and how good the fit is."""
    if not fit["fitted"]:
        if fit["failure"]:
            return [f"The model was not fitted: {fit['failure']}."]
        return [
            f"The model was not fitted: `fixed_runs` has no value of {listing(fit['response'])}"
            " yet. Fill in run_sheet.csv, and give a copy of it as `fixed_runs`."
        ]
    responses = fit.get("responses", ())
    alpha = fit["alpha"] if responses else 1 - fit["best"]["level"]
    sentences = [text for each in responses for text in _what_matters(each, alpha)]
    if best := fit["best"]:
        sentences += _best_sentences(best, fit["response"][0])
    sentences.append(_fit_sentence(fit))
    sentences += [f"It was not fitted to {k}: {why}." for k, why in fit.get("unfitted", {}).items()]
    sentences += _reduction_sentences(fit)
    model = responses[0]["model"] if responses else None
    # Several means share one test.
    apart = [each for each in responses if each["model"]] if len(responses) > 1 else []
    for each in apart or [{"lack_of_fit": fit["lack_of_fit"], "response": None, "model": model}]:
        sentences += _lack_of_fit_sentences(each, alpha)
    sentences += [
        f"{each['response']} varies {each['overdispersion']:.1f} times as much as its family"
        " allows, so its p-values are too small and its intervals too narrow. Add the terms that"
        " are missing, or fit a transformed response with the gaussian family."
        for each in responses
        if each.get("overdispersion")
    ]
    return sentences + [
        f"By Box and Cox's method, {each['response']} clearly fits better on another scale. Try"
        f" {_as_setting(each['suggested'])}."
        for each in responses
        if each["suggested"]
    ]


def _as_setting(response: str) -> str:
    """YAML needs quotes around a text that starts with a backtick."""
    return f'response: "{response}"' if "`" in response else f"`response: {response}`"


def _what_matters(response: Result, alpha: float) -> list[str]:
    if not response["model"] or (response["model"] == "1" and not response["dropped"]):
        return []
    name = response["response"]
    test = f"p < {alpha:g}" + ", by Lenth's method" * (response["test"] == "Lenth")
    sentences = []
    if factors := response["factors_that_matter"]:
        effects = response["significant"]
        through = f", through {_and(effects)}" * (sorted(effects) != sorted(factors))
        verb = (
            "factor that matters for {} is"
            if len(factors) == 1
            else "factors that matter for {} are"
        )
        sentences.append(f"The {verb.format(name)} {_and(factors)}{through} ({test}).")
    elif not response["untested"] or response["sigma"] is not None:
        sentences.append(f"No factor has a clear effect on {name} ({test}).")
    if response["untested"]:
        sentences.append(
            f"For {name}, {listing(response['untested'])} cannot be tested: no degrees of freedom"
            " are left for the error, and Lenth's method needs three or more uncorrelated effects"
            " of equal variance, not mostly 0, in a design with one stratum. Add runs, or leave"
            " terms out."
        )
    return sentences


def _figure(value: float, low: float | None, high: float | None) -> str:
    """A figure to the precision that an interval warrants."""
    return f"{value:.4g}" if low is None or high is None else to_precision(value, (high - low) / 4)


def _between(low: float | None, high: float | None, *ends: float | None) -> str:
    """An interval, which may be open at one end once it is taken back from a transformation."""
    start, end = (None if limit is None else _figure(limit, *ends) for limit in (low, high))
    if start and end:
        return f"{start} to {end}"
    return (
        f"{start} or more, with no upper limit" if start else f"{end} or less, with no lower limit"
    )


def _expectation(prediction: Result, level: float) -> str:
    """A prediction with the interval for its mean, and that for one more run."""
    if prediction["prediction"] is None:
        return "beyond any finite value"
    ends = prediction["low"], prediction["high"]
    centre = "median" if prediction["from"] else "mean"
    intervals = [
        f"{what} {_between(low, high, *ends)}"
        for what, low, high in (
            (f"{level * 100:g}% interval for the {centre}", *ends),
            ("for a confirming run", prediction.get("run_low"), prediction.get("run_high")),
        )
        if low is not None or high is not None
    ]
    return _figure(prediction["prediction"], *ends) + f" ({'; '.join(intervals)})" * bool(intervals)


def _best_sentences(best: Result, response: str) -> list[str]:
    settings = [
        f"{name} = {value + 0.0:.12g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in best["setting"].items()
    ]
    idle = best.get("idle", ())
    if len(idle) == len(settings):
        return ["No factor is left in the model, so no setting is predicted to be better."] * bool(
            idle
        )
    low, high = best["interval"] or (None, None)
    only = {
        "response": response,
        "from": None,
        "prediction": best["prediction"],
        "low": low,
        "high": high,
    }
    predictions = best.get("predictions", [only])
    place = listing(settings, _MOST_NAMED)
    goal = best["goal"]
    if not isinstance(goal, Mapping):
        aim = {"max": "highest", "min": "lowest"}.get(goal) or f"nearest to {goal:g}"
        first, *predictions = predictions
        opening = (
            f"The predicted {response} is {aim} at {place}, where it is"
            f" {_expectation(first, best['level'])}."
        )
    elif unmet := [name for name, own in best["desirabilities"].items() if own <= 0]:
        opening = (
            f"No setting was found that meets every goal. The nearest is {place}, which misses the"
            f" goal for {_and(unmet)}."
        )
    else:
        opening = (
            f"The best setting is {place}, with a desirability of {best['desirability']:.2f} out of"
            " 1."
        )
    expected = [
        f"There, expect {p['response']} to be {_expectation(p, best['level'])}."
        for p in predictions
    ]
    return [opening, *expected, *_caveats(best)]


def _caveats(best: Result) -> list[str]:
    edges = [f"{name} is at its {side}" for name, side in best.get("at_ends", {}).items()]
    edges += ["it is on a boundary of `where`"] * best.get("on_condition", False)
    sentences = []
    if edges:
        sentences.append(
            f"That setting lies on the edge of the region: {_and(edges)}. A better one may lie"
            " beyond."
        )
    if beyond := best.get("beyond_runs"):
        sentences.append(
            f"No measured run went that far in {_and(beyond)}, so the prediction is an"
            " extrapolation."
        )
    if idle := best.get("idle"):
        sentences.append(f"The goal does not depend on {_and(idle)}, so set that as is convenient.")
    return sentences


def _fit_sentence(fit: Result) -> str:
    responses = fit.get("responses", ())
    counts = {each["runs"] for each in responses} or {fit["runs"]}
    names = [each["response"] for each in responses] or fit["response"]
    sentence = f"The model was fitted to {_and(names)} in {counted(max(counts), 'run')}"
    if fewer := [f"{r['response']} in {r['runs']}" for r in responses if r["runs"] < max(counts)]:
        sentence += f" ({listing(fewer)})"
    sentence += "."
    if pending := fit["pending"]:
        verb = "has" if pending == 1 else "have"
        sentence += f" {counted(pending, 'more run')} {verb} no result yet."
    if len(responses) == 1 and (only := responses[0])["predicted_r2"] is not None:
        sentence += f" R² is {only['r2']:.3f}, and the predicted R² {only['predicted_r2']:.3f}."
    if fit["replaced_guesses"]:
        sentence += " Its estimates replaced the guesses in choosing the new runs."
    return sentence


def _reduction_sentences(fit: Result) -> list[str]:
    reduced = [each for each in fit.get("responses", ()) if each["dropped"] is not None]
    if not any(each["dropped"] for each in reduced):
        return ["Backward elimination dropped no effect."] * bool(reduced)
    dropped = [f"{_and(r['dropped'])} for {r['response']}" for r in reduced if r["dropped"]]
    planned = f" The new runs are chosen for the {fit['planned_for']} model." * bool(
        fit["planned_for"]
    )
    return [
        f"Backward elimination dropped {'; '.join(dropped)}. After that selection, the p-values and"
        f" intervals flatter the effects that are left.{planned}"
    ]


def _lack_of_fit_sentences(response: Result, alpha: float) -> list[str]:
    if not (lack := response["lack_of_fit"]):
        return []
    subject = f" for {response['response']}" * bool(response["response"])
    verdict = (
        f"There is no evidence of lack of fit{subject}, that is, of a pattern that the model misses"
    )
    advice = ""
    if lack["p_value"] < alpha:
        advice = " It may need squares or interactions." * bool(response.get("model"))
        verdict = f"There is evidence of lack of fit{subject}: the model misses part of the pattern"
    p_value = p_text(lack["p_value"])
    relation = p_value.replace("<", "< ") if "<" in p_value else f"= {p_value}"
    return [f"{verdict} (p {relation}).{advice}"]
