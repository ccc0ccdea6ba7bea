"""A bound and an estimate in plain words, for the terminal, the report and notebooks alike."""

from optrial.report.words import Result

BOUND_NAMES = {
    "optimized": "optimized",
    "aronow_samii": "Aronow–Samii",
    "weighted_aronow_samii": "weighted Aronow–Samii",
    "neyman": "Neyman",
    "file": "given",
}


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
