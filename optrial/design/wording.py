"""A design in plain words, for the terminal, the report and notebooks alike."""

from decimal import ROUND_FLOOR, Context

from optrial.design.core.criteria import CRITERIA
from optrial.design.fit_wording import fit_sentences
from optrial.errors import counted
from optrial.report.words import Result, at_least
from optrial.runtime.outlook import LONGEST, duration

_PROOF_NOTES = {
    "replayed": " The proof was replayed: a separate check confirmed it.",
    "not replayed": " The proof was not replayed by a separate check.",
}
_WHY_UNPROVEN = {
    "time limit": "the search reached its time limit",
    "interrupted": "the search was interrupted",
}


def design_sentences(result: Result) -> list[str]:
    """What any fitted responses show; then the runs to make, and how good they are."""
    sentences = [_runs_sentence(result), *_quality_sentences(result)]
    if result.get("prior"):
        sentences += _prior_sentences(result["prior"])
    if not (fit := result.get("fit")):
        return sentences
    return fit_sentences(fit) + sentences if fit["fitted"] else sentences + fit_sentences(fit)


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
    if seconds := result.get("proof_seconds"):
        advice = "" if seconds >= LONGEST else ": set `time_limit`"
        outlook = f"A proof would take {duration(seconds)}{advice}."
        caveat = f"{result['scope'] or 'The design is not proven optimal.'} {outlook}"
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
