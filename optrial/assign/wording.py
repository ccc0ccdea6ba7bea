"""An assignment in plain words, for the terminal, the report and notebooks alike."""

from optrial.report.words import Result, at_least, forecast_sentences


def assign_sentences(result: Result) -> list[str]:
    """The summary of `assign`: the arms' sizes first, then how good and how random the split is."""
    sentences = [_sizes_sentence(result), *_draws_sentences(result), *forecast_sentences(result)]
    sentences += [result["ledger"]["note"]] if "ledger" in result else []
    if result.get("settled"):
        return [*sentences, "Every unit already had an arm, so none was assigned in this run."]
    if result["method"] == "permuted blocks":
        return [*sentences, "The new units were randomized in permuted blocks."]
    if result["method"] == "randomization":
        return [
            *sentences,
            "The new units were randomized without optimizing, because an arm has too few units"
            " to fit `model`.",
        ]
    sentences += _efficiency_sentences(result)
    if not result.get("draws"):
        sentences.append(
            "The split is optimized, not randomized, so it has no randomization-based confidence"
            " interval. To get one, set `draws: 2000` before anyone is treated."
        )
    return sentences


def _sizes_sentence(result: Result) -> str:
    if arms := result.get("arms"):
        sizes = ", ".join(f"{size:,} to {name}" for name, size in arms.items())
        return f"Assign {result['units']:,} units: {sizes}."
    return f"Treat {result['treated']:,} of {result['units']:,} units."


def _draws_sentences(result: Result) -> list[str]:
    draws = result.get("draws")
    if not draws or draws["lowest_probability"] > draws["highest_probability"]:  # none is free
        return []
    low, high = (f"{draws[f'{end}_probability']:.0%}" for end in ("lowest", "highest"))
    probability = low if low == high else f"between {low} and {high}"
    arm = "each arm" if result.get("arms") else "treatment"
    return [
        f"The split was picked at random from {draws['count']:,} draws, each an assignment that"
        f" balances the covariates. A unit's probability of {arm} is {probability}."
    ]


def _efficiency_sentences(result: Result) -> list[str]:
    if result["value"] is None:
        return ["An arm cannot fit `model`, so the effect cannot be estimated for every covariate."]
    efficiency = f"at least {at_least(result['efficiency'])} of the best possible split"
    if result["status"] == "optimal":
        efficiency = "100%. This split is proven optimal"
    return [
        f"D-efficiency: {efficiency}.",
        "D-efficiency is the precision for estimating how the effect varies with the covariates."
        f" A random split averages {result['random_efficiency']:.1%} of this one's.",
    ]
