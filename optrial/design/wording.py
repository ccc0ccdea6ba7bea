"""A design in plain words, for the terminal, the report and notebooks alike."""

from optrial.report.words import Result, at_least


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
