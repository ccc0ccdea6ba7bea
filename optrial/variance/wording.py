"""A bound and an estimate in plain words, for the terminal, the report and notebooks alike."""

from optrial.report.words import Result, forecast_sentences, roughly, to_precision

BOUND_NAMES = {
    "optimized": "optimized",
    "aronow_samii": "Aronow–Samii",
    "weighted_aronow_samii": "weighted Aronow–Samii",
    "neyman": "Neyman",
    "file": "given",
}


_METHODS = {
    "textbook": "the design's standard error",
    "draws": "the spread over the draws",
    "bound": "an estimate of the variance bound",
    "unbiased": "an unbiased estimate of the variance bound",
}


def effect_sentences(result: Result) -> list[str]:
    if (error := result["std_error"]) is None:
        why = "negative" if (result["variance"] or 0) < 0 else "unknown"
        return [
            f"The estimated effect is {result['estimate']:.4g}. Its variance estimate is {why}, so"
            " there is no interval."
        ]
    point, low, high = (to_precision(x, error) for x in (result["estimate"], *result["interval"]))
    sentences = [
        f"The estimated effect is {point}, with a {result['level'] * 100:g}% interval from {low} to"
        f" {high} (standard error {to_precision(error, error)})."
    ]
    plain, units = result.get("equivalent_units"), result.get("analysed_units", 0)
    if plain and abs(plain / units - 1) > 0.05 and plain < 1e6 * units:
        sentences.append(
            f"These {units:,} units are about as precise as {roughly(plain)} plainly randomized"
            " ones."
        )
    if method := result.get("interval_method"):
        df = result["df"]
        shape = "the normal distribution"
        if df:
            shape = (
                f"Student's t with {f'{df:,.1f}'.removesuffix('.0') if df < 30 else roughly(df)}"
            )
            shape += " degrees of freedom"
        sentences.append(f"The interval is approximate: it uses {_METHODS[method]}, and {shape}.")
    return sentences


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
    if "estimate" in result:
        first = effect_sentences(result)
    else:
        first = ["There are no outcomes yet; the analysis is ready for them."]
        first += forecast_sentences(result)
    valid = f"The {BOUND_NAMES[result['bound']]} variance bound is proven valid for any outcomes"
    if result["covariance_method"] == "simulation":
        valid += f", up to a simulation error of {result['simulation_error']:.1%} in the variance"
    if result["status"] == "optimal":
        valid += ", and to minimise its objective"
    elif result["gap"] is not None:
        valid += f", and within {result['gap']:.2%} of the least objective"
        valid += f" (it was solved in {result['groups']} groups)" if result["groups"] > 1 else ""
    return [
        *first,
        f"{valid}. {admissibility_sentence(result['admissible'], result['removable_slack'])}",
    ]
