"""A design in plain words, for the terminal, the report and notebooks alike."""

from optrial.report.words import Result, at_least


def design_sentences(result: Result) -> list[str]:
    value = f"Criterion {result['criterion']} is {result['value']:.6g}"
    if result["method"] == "evaluation":
        return [f"All {result['runs']} runs were given, so nothing was chosen.", f"{value}."]
    opening = f"Make {result['runs']:,} runs"
    if sizes := result.get("blocks"):
        each = f"{min(sizes)} to {max(sizes)}" if min(sizes) < max(sizes) else sizes[0]
        opening += f" in {len(sizes)} block{'s' * (len(sizes) > 1)} of {each}"
    listed = result.get("listed", True)
    opening += (
        f", chosen from {result['candidates']:,} candidates."
        if listed
        else ", chosen from the whole region."
    )
    if result["status"] == "optimal":
        return [opening, f"{value}, which is proven optimal."]
    quality = f"{value}."
    if result["bound"] is not None:
        quality += (
            f" No design is below {result['bound']:.6g}, so this one is at least "
            f"{at_least(result['efficiency'])} as efficient as the best."
        )
    return [opening, quality, result["scope"] or f"It is not proven optimal ({result['stopped']})."]
