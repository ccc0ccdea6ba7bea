"""A design in plain words, for the terminal, the report and notebooks alike."""

from optrial.errors import listing
from optrial.report.words import Result, at_least, p_text, to_precision


def design_sentences(result: Result) -> list[str]:
    sentences = _design(result)
    if prior := result.get("prior"):
        fresh = "singular" if prior["fresh_value"] is None else f"{prior['fresh_value']:.6g}"
        sentences.append(
            f"On fresh nodes the mean is {fresh}. Across the prior the design is typically"
            f" {prior['median_efficiency']:.0%} as efficient as one made for the true values,"
            f" and at worst about {prior['least_efficiency']:.0%}."
        )
    return sentences + (_fit(result["fit"]) if result.get("fit") else [])


def _fit(fit: Result) -> list[str]:
    names = listing(fit["response"])
    if not fit["fitted"]:
        return [
            f"The model was not fitted: {fit['failure']}."
            if fit["failure"]
            else f"No run has its {names} yet."
        ]
    opening = f"The model was fitted to {names} in {fit['runs']:,} runs"
    opening += f"; {fit['pending']:,} more await it." if fit["pending"] else "."
    sentences = [
        opening
        + " Its estimates replaced the guesses in choosing the new runs." * fit["replaced_guesses"]
    ]
    if lack := fit["lack_of_fit"]:
        verdict = (
            "The model misses part of the pattern"
            if lack["p_value"] < 1 - fit["best"]["level"]
            else "There is no sign of lack of fit"
        )
        sentences.append(f"{verdict} (p {p_text(lack['p_value'])}).")
    best = fit["best"]
    aim = {"max": "highest", "min": "lowest"}.get(best["goal"]) or f"nearest to {best['goal']:g}"
    setting = listing(
        (
            f"{k} = {v + 0.0:.12g}" if isinstance(v, float) else f"{k} = {v}"
            for k, v in best["setting"].items()
        ),
        12,
    )
    if setting and best["prediction"] is not None:
        figure = f"{best['prediction']:.4g}"
        if ends := best["interval"]:
            own, low, high = (
                to_precision(x, (ends[1] - ends[0]) / 4) for x in (best["prediction"], *ends)
            )
            figure = f"{own}, with a {best['level']:.0%} interval from {low} to {high}"
        sentences.append(f"The predicted {fit['response'][0]} is {aim} at {setting}: {figure}.")
    return sentences


def _design(result: Result) -> list[str]:
    value = f"Criterion {result['criterion']} is {result['value']:.6g}"
    if result["method"] == "evaluation":
        return [f"All {result['runs']} runs were given, so nothing was chosen.", f"{value}."]
    opening = f"Make {result['runs']:,} runs"
    if (new := result.get("new_runs") or result["runs"]) < result["runs"]:
        opening = f"Make {new:,} more runs, for {result['runs']:,} in all"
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
        proof = f" The proof was {result['proof']}." if result.get("proof") else ""
        return [opening, f"{value}, which is proven optimal.{proof}"]
    quality = f"{value}."
    if result["bound"] is not None:
        quality += (
            f" No design is below {result['bound']:.6g}, so this one is at least "
            f"{at_least(result['efficiency'])} as efficient as the best."
        )
    return [opening, quality, result["scope"] or f"It is not proven optimal ({result['stopped']})."]
