"""An assignment in plain words, for the terminal, the report and notebooks alike."""

from optrial.report.words import Result, at_least, forecast_sentences


def assign_sentences(result: Result) -> list[str]:
    sentences = [f"Treat {result['treated']:,} of {result['units']:,} units."]
    if arms := result.get("arms"):
        sizes = ", ".join(f"{size:,} to {name}" for name, size in arms.items())
        sentences = [f"Of {result['units']:,} units, assign {sizes}."]
    if draws := result.get("draws"):
        low, high = (f"{draws[f'{end}_probability']:.0%}" for end in ("lowest", "highest"))
        chance = low if low == high else f"from {low} to {high}"
        if draws["lowest_probability"] <= draws["highest_probability"]:
            sentences.append(
                f"This is a random pick from {draws['count']:,} balanced draws, in which a unit's"
                f" chance of {'each arm' if arms else 'treatment'} is {chance}."
            )
    sentences += forecast_sentences(result)
    sentences += [result["ledger"]["note"]] if "ledger" in result else []
    if result.get("settled"):
        return [*sentences, "Every unit's arm was settled before, so there was nothing to choose."]
    if result["method"] == "permuted blocks":
        return [*sentences, "The arrivals were randomized in permuted blocks."]
    if result["method"] == "randomization":
        why = (
            "An arm has too few units for `model`, so the arrivals were randomized without a"
            " search."
        )
        return [*sentences, why]
    if not draws:
        sentences.append(
            "It is optimized, not randomized, so it allows no design-based confidence interval."
            " For one, set `draws` to 2000 before anyone is treated."
        )
    return [*sentences, _efficiency_sentence(result)]


def _efficiency_sentence(result: Result) -> str:
    if result["value"] is None:
        return "It cannot show how the effect varies with every covariate."
    opening = "For learning how the effect varies, it is"
    value = f"{result['value']:.4f}"
    chance = (
        f"A random assignment would be {result['random_efficiency']:.1%} as efficient as this one."
    )
    if result["status"] == "optimal":
        return f"{opening} proven optimal (log-determinant {value}). {chance}"
    return (
        f"{opening} not proven optimal, but proven at least {at_least(result['efficiency'])} as"
        f" efficient as the best (log-determinant {value}, at most {result['bound']:.4f}). {chance}"
    )
