"""A design in plain words, for the terminal, the report and notebooks alike."""

from decimal import ROUND_FLOOR, Context

from optrial.design.core.criteria import CRITERIA
from optrial.errors import counted, listing
from optrial.report.words import Result, at_least, p_text, to_precision

_PROOF_NOTES = {
    "replayed": " The proof was replayed: a separate check confirmed it.",
    "not replayed": " The proof was not replayed by a separate check.",
}
_WHY_UNPROVEN = {
    "time limit": "the search reached its time limit",
    "interrupted": "the search was interrupted",
}


def design_sentences(result: Result) -> list[str]:
    """Which runs to make and how good they are, then what the responses so far show."""
    sentences = [_runs_sentence(result), *_quality_sentences(result)]
    if result.get("prior"):
        sentences += _prior_sentences(result["prior"])
    if result.get("fit"):
        sentences += _fit_sentences(result["fit"])
    return sentences


def criterion_glossary(names: list[str]) -> str:
    """A sentence that says what each of these criteria measures."""
    return "; ".join(f"{name} is {CRITERIA[name].meaning}" for name in names) + "."


def _runs_sentence(result: Result) -> str:
    total = result["runs"]
    if result["method"] == "evaluation":
        return f"The design is the {counted(total, 'run')} that you gave. No new run was chosen."
    new = result.get("new_runs") or total
    sentence = f"Make {counted(total, 'run')}"
    if new < total:
        sentence = f"Make {counted(new, 'more run')}, for {total:,} in all"
    if sizes := result.get("blocks"):
        each = f"{min(sizes)} to {max(sizes)}" if min(sizes) < max(sizes) else sizes[0]
        sentence += f"{',' * (new < total)} in {counted(len(sizes), 'block')} of {each}"
    if result.get("listed", True):
        return f"{sentence}, chosen from {counted(result['candidates'], 'candidate')}."
    return f"{sentence}, chosen from all the allowed settings of the factors."


def _quality_sentences(result: Result) -> list[str]:
    """How the design compares with the best possible one, and its criterion's value."""
    name = result["criterion"]
    averaged = ", averaged over the prior," if result.get("prior") else ""
    meaning = CRITERIA[name].meaning
    value = f"The {name} criterion ({meaning}){averaged} is {result['value']:.6g}. Lower is better"
    if result["method"] == "evaluation":
        return [f"{value}."]
    if result["status"] == "optimal":
        proof = _PROOF_NOTES.get(result.get("proof") or "", "")
        return [f"The design is proven {name}-optimal.{proof}", f"{value}."]
    why = _WHY_UNPROVEN.get(result["stopped"], "the search ended without a proof")
    caveat = result["scope"] or f"The design is not proven optimal: {why}."
    if result["bound"] is None:
        return [f"{value}.", caveat]
    # The bound is a guarantee, so it is rounded down.
    bound = float(Context(prec=6, rounding=ROUND_FLOOR).create_decimal(str(result["bound"])))
    return [
        f"Its {name}-efficiency, or precision relative to the best possible design, is at least"
        f" {at_least(result['efficiency'])}.",
        f"{value}, and no design is below {bound:.6g}.",
        caveat,
    ]


def _prior_sentences(prior: Result) -> list[str]:
    fresh = prior["fresh_value"]
    check = (
        "At some new draws from the prior, the design cannot estimate the model."
        if fresh is None
        else f"As a check, the criterion's average over new draws from the prior is {fresh:.6g}."
    )
    return [
        "Compared with a design made for the true parameters, this one is typically"
        f" {prior['median_efficiency']:.0%} as efficient, and at worst about"
        f" {prior['least_efficiency']:.0%}.",
        check,
    ]


def _fit_sentences(fit: Result) -> list[str]:
    names = listing(fit["response"])
    if not fit["fitted"]:
        reason = fit["failure"] or f"no run has a value of {names} yet"
        return [f"The model was not fitted: {reason}."]
    opening = f"The model was fitted to {names} in {counted(fit['runs'], 'run')}."
    if pending := fit["pending"]:
        verb = "has" if pending == 1 else "have"
        opening += f" {counted(pending, 'more run')} {verb} no result yet."
    if fit["replaced_guesses"]:
        opening += " Its estimates replaced the guesses in choosing the new runs."
    sentences = [opening, *_best_setting_sentences(fit["best"], fit["response"][0])]
    if lack := fit["lack_of_fit"]:
        verdict = (
            "There is evidence of lack of fit: the model misses part of the pattern"
            if lack["p_value"] < 1 - fit["best"]["level"]
            else "There is no evidence of lack of fit, that is, of a pattern that the model misses"
        )
        p_value = p_text(lack["p_value"])
        relation = p_value.replace("<", "< ") if "<" in p_value else f"= {p_value}"
        sentences.append(f"{verdict} (p {relation}).")
    return sentences


def _best_setting_sentences(best: Result, response: str) -> list[str]:
    settings = [
        f"{name} = {value + 0.0:.12g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in best["setting"].items()
    ]
    if not settings or best["prediction"] is None:
        return []
    aim = {"max": "highest", "min": "lowest"}.get(best["goal"]) or f"nearest to {best['goal']:g}"
    figure = f"{best['prediction']:.4g}"
    if ends := best["interval"]:
        error = (ends[1] - ends[0]) / 4
        centre, low, high = (to_precision(x, error) for x in (best["prediction"], *ends))
        figure = f"{centre} ({best['level']:.0%} confidence interval {low} to {high})"
    return [f"The predicted {response} is {aim} at {listing(settings, 12)}, where it is {figure}."]
