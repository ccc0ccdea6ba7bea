"""An assignment in plain words, for the terminal, the report and notebooks alike."""

from optrial.report.words import Result, at_least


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
    return sentences + ([result["ledger"]["note"]] if "ledger" in result else [])
