"""The summary of a run, which the terminal, the report and the web interface all show."""

from collections.abc import Mapping

from optrial.assign.wording import assign_sentences
from optrial.design.wording import design_sentences
from optrial.report.words import Result, caution_sentences
from optrial.variance.wording import variance_sentences


def answers(result: Result) -> dict[str, list[str]]:
    """Return the summary's sentences for each part of a run. Any caution comes first."""
    parts = {"design": design_sentences, "assign": assign_sentences, "variance": variance_sentences}
    found = {}
    if cautions := caution_sentences(result.get("variance") or result.get("assign", {})):
        found["caution"] = cautions
    if "assign" in result and "variance" in result:  # both have a power analysis; show the latter
        result = {**result, "assign": {**result["assign"], "forecast": None}}
    found |= {part: words(result[part]) for part, words in parts.items() if part in result}
    if rows := result.get("sweep"):
        failed = sum(bool(row["error"]) for row in rows)
        found["sweep"] = [
            f"{len(rows) - failed} of {len(rows)} combinations of settings gave a result."
        ]
    if (published := result.get("published")) and published["tables"] and "error" not in published:
        found["publish"] = [_published_sentence(published)]
    return found


def _published_sentence(published: Result) -> str:
    places = [
        f"{name} {'was written to' if name in published['changed'] else 'was already in'} {target}"
        for name, target in published["tables"].items()
    ]
    where = f"On {published['connection']}" if published["connection"] else "Beside the spec"
    return f"{where}, {'; '.join(places)}."


def summary_text(sentences: Mapping[str, list[str]]) -> str:
    """Lay the sentences out for the terminal, with each part's name in the left margin."""
    return "\n".join(
        f"{part if line == 0 else '':<10}{sentence}"
        for part, lines in sentences.items()
        for line, sentence in enumerate(lines)
    )
