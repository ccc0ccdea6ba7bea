"""Results in plain words, for the terminal, the report and notebooks alike."""

import math
from collections.abc import Mapping
from typing import Any

Result = Mapping[str, Any]

BOUND_NAMES = {
    "optimized": "optimized",
    "aronow_samii": "Aronow–Samii",
    "weighted_aronow_samii": "weighted Aronow–Samii",
    "neyman": "Neyman",
    "file": "given",
}


def at_least(share: float) -> str:
    """Rounded down, because it is a guarantee."""
    return f"{math.floor(share * 1e4 + 1e-9) / 100:.2f}%"


def design_sentences(result: Result) -> list[str]:
    value = f"Criterion {result['criterion']} is {result['value']:.6g}"
    if result["method"] == "evaluation":
        return [f"All {result['runs']} runs were given, so nothing was chosen.", f"{value}."]
    opening = f"Make {result['runs']:,} runs, chosen from {result['candidates']:,} candidates."
    if result["status"] == "optimal":
        return [opening, f"{value}, which is proven optimal."]
    quality = (
        f"{value}. No design is below {result['bound']:.6g}, so this one is at least "
        f"{at_least(result['efficiency'])} as efficient as the best."
    )
    return [opening, quality, result["scope"] or f"It is not proven optimal ({result['stopped']})."]


def assign_sentences(result: Result) -> list[str]:
    sentences = [f"Treat {result['treated']:,} of {result['units']:,} units."]
    if draws := result.get("draws"):
        low, high = draws["lowest_probability"], draws["highest_probability"]
        chance = f"{low:.3g}" if low >= high else f"from {low:.3g} to {high:.3g}"
        sentences.append(
            f"This is a random pick from {draws['count']:,} draws, with treatment probability"
            f" {chance}. They keep {at_least(draws['efficiency'])} of the best D-efficiency found;"
            f" complete randomization keeps {draws['random_efficiency']:.1%}."
        )
    if result["status"] == "optimal":
        sentences.append(f"Its value is {result['value']:.4f}, which is proven optimal.")
    else:
        sentences.append(
            f"Its value is {result['value']:.4f}. None is above {result['bound']:.4f} "
            f"({result['bound_source'].replace('_', ' ')} bound), so it is at least "
            f"{at_least(result['efficiency'])} D-efficient. It is not proven optimal."
        )
    if not draws:
        sentences.append(
            f"A random assignment would be {result['random_efficiency']:.1%} as efficient."
        )
    return sentences


def estimate_sentence(result: Result) -> str:
    opening = f"The estimated effect is {result['estimate']:.5g}"
    if result["std_error"] is None:
        return f"{opening}. Its variance estimate is negative, so there is no interval."
    low, high = result["interval"]
    return (
        f"{opening}, with standard error {result['std_error']:.4g} and "
        f"{result['level'] * 100:g}% interval [{low:.5g}, {high:.5g}]."
    )


def admissibility_sentence(admissible: bool | None, share: float) -> str:
    if admissible:
        return "It is admissible: no valid bound is narrower for all outcomes."
    if admissible is None:
        return (
            f"Whether it is admissible is undecided: at most {share:.2%} of its slack could be"
            " removed."
        )
    return f"It is not admissible: a valid bound with {share:.1%} less slack is never wider."


def variance_sentences(result: Result) -> list[str]:
    first = (
        estimate_sentence(result)
        if "estimate" in result
        else "There are no outcomes yet; the bound is ready for them."
    )
    valid = f"The {BOUND_NAMES[result['bound']]} variance bound is valid for any outcomes"
    if result["covariance_method"] == "simulation":
        valid += f", up to a simulation error of {result['simulation_error']:.1%} in the variance"
    if result["status"] == "optimal":
        valid += ", and is proven to minimise its objective"
    elif result["gap"] is not None:
        valid += f", and within {result['gap']:.2%} of the least objective"
        valid += f" (it was solved in {result['groups']} groups)" if result["groups"] > 1 else ""
    return [
        first,
        f"{valid}.",
        admissibility_sentence(result["admissible"], result["removable_slack"]),
    ]


def answers(result: Result) -> dict[str, list[str]]:
    """The sentences for each part that a run has."""
    parts = {"design": design_sentences, "assign": assign_sentences, "variance": variance_sentences}
    found = {part: words(result[part]) for part, words in parts.items() if part in result}
    if rows := result.get("sweep"):
        failed = sum(bool(row["error"]) for row in rows)
        found["sweep"] = [f"{len(rows) - failed} of {len(rows)} combinations gave a result."]
    return found


def summary_text(sentences: Mapping[str, list[str]]) -> str:
    return "\n".join(
        f"{part if line == 0 else '':<10}{sentence}"
        for part, lines in sentences.items()
        for line, sentence in enumerate(lines)
    )
