"""A whole run in plain words."""

from collections.abc import Mapping

from optrial.assign.wording import assign_sentences
from optrial.design.wording import design_sentences
from optrial.report.words import Result, caution_sentences
from optrial.variance.wording import variance_sentences


def answers(result: Result) -> dict[str, list[str]]:
    """The sentences for each part that a run has."""
    parts = {"design": design_sentences, "assign": assign_sentences, "variance": variance_sentences}
    found = {}
    if doubts := caution_sentences(result.get("variance") or result.get("assign", {})):
        found["caution"] = doubts
    if "assign" in result and "variance" in result:  # the analysis knows the estimator too
        result = {**result, "assign": {**result["assign"], "forecast": None}}
    found |= {part: words(result[part]) for part, words in parts.items() if part in result}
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
