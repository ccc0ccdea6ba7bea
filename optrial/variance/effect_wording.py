"""The estimated effects in plain words, each in its measure's own terms.

A result that an earlier release stored has no `measure`, `definition` or arms' means.
"""

import math
from collections.abc import Sequence

from optrial.report.words import Result, roughly, to_precision

RATIOS = ("ratio", "odds_ratio", "hazard_ratio")
MEASURE_NAMES = {
    "difference": "difference",
    "ratio": "ratio",
    "odds_ratio": "odds ratio",
    "complier": "effect among compliers",
    "hazard_ratio": "hazard ratio",
    "survival": "difference in survival",
    "restricted_mean": "difference in restricted mean",
}
_OF_MEANS = ("difference", "ratio", "odds_ratio")

_METHODS = {
    "textbook": "the usual formula for this design",
    "draws": "how much the estimate varies over the draws (the assignments that were possible)",
    "bound": "an estimate of the variance bound",
    "unbiased": "the unbiased (Horvitz–Thompson) estimate of the variance bound",
}
"""Where the standard error comes from, for each `interval_method`."""

_MOST_LINES = 12
_MOST_LEADS = 4


def measure_of(row: Result) -> str:
    """The measure of a row of effects."""
    return str(row.get("measure", "difference"))


def figure_text(row: Result, figure: float) -> str:
    """A row's estimate or confidence limit, to the precision that its standard error warrants."""
    error = row["std_error"]
    if error is None or not error > 0 or not math.isfinite(figure):
        return f"{figure:.4g}"
    if measure_of(row) not in RATIOS:
        return to_precision(figure, error)
    if not 1e-4 < figure < 1e6:
        return f"{figure:.2g}"
    return to_precision(figure, min(row["estimate"] * min(error, 0.99), figure))


def effect_labels(rows: Sequence[Result]) -> list[str]:
    """A label for each row of the effects, with only what sets it apart from the others."""
    outcomes = len({row["outcome"] for row in rows}) > 1
    measures = len({measure_of(row) for row in rows}) > 1
    named = any((row["arm"], row["versus"]) != ("1", "0") for row in rows)
    labels = []
    for row in rows:
        sign = " versus " if measure_of(row) in RATIOS else " − "
        parts = [
            row["outcome"] * outcomes,
            sign.join(filter(None, (row["arm"], row["versus"]))) * named,
            row["group"],
            row["term"] and f"coefficient of {row['term']}",
            MEASURE_NAMES[measure_of(row)] * (measures and not row["term"]),
        ]
        labels.append(", ".join(filter(None, parts)) or "everyone")
    return labels


def _rows_of(result: Result) -> list[Result]:
    """The rows of the effects. The result of a single plain one is its own row."""
    if rows := result.get("effects"):
        return list(rows)
    low, high = result["interval"] or (None, None)
    return [{**result, "low": low, "high": high, "group": "", "term": ""}]


class _Lead:
    """The opening sentences: each measure of one comparison, for everyone and the first outcome."""

    def __init__(self, result: Result, arm: str) -> None:
        self.definition = result["definition"]
        self.outcome = result["outcome"]
        self.two_arms = len(result["missing_by_arm"]) == 2
        self.interval = f"{result['level'] * 100:g}% confidence interval"
        self.rows = [
            row
            for row in _rows_of(result)
            if (row["outcome"], row["arm"], row["group"], row["term"])
            == (self.outcome, arm, "", "")
            and row["estimate"] is not None
        ]

    @property
    def opening(self) -> str:
        """Which arms are compared."""
        arm = self.rows[0]["arm"]
        versus = self.rows[0]["versus"]
        if (arm, versus) == ("1", "0") and self.two_arms:
            return "With treatment"
        if arm.endswith("exposure 1"):
            return "Under the first exposure instead of the second"
        if versus:
            return f"With {arm} instead of {versus}"
        return _main_effects(self.definition).get(arm, f"In the comparison {arm}")

    @property
    def subject(self) -> str:
        """What an arm's mean is."""
        weighted = "weighted " * ("weights" in self.definition)
        if per := self.definition.get("per"):
            return f"the {weighted}rate of {self.outcome} per {per}"
        if not self.definition["binary"]:
            return f"the {weighted}mean of {self.outcome}"
        if any(row["measure"] in RATIOS for row in self.rows):
            return f"the {weighted}risk of {self.outcome}"
        return f"the {weighted}proportion with {self.outcome}"

    def _is_share(self, row: Result) -> bool:
        return bool(self.definition["binary"] or row["measure"] == "survival")

    def change(self, row: Result) -> str:
        """How the mean moved, as in "fell from 16.9% to 9.2%"."""
        before = row["versus_mean"]
        after = row["arm_mean"]
        if before is None or after is None:
            return "changed"
        error = row["std_error"] or 0.0
        if row["measure"] in RATIOS:
            error = min(error, 1) * (min(abs(before), abs(after)) or max(abs(before), abs(after)))
        scale, unit = (100, "%") if self._is_share(row) else (1, "")
        first, second = (to_precision(scale * x, scale * error) + unit for x in (before, after))
        if first == second:
            return f"stayed at {first}"
        return f"{'rose' if after > before else 'fell'} from {first} to {second}"

    def effect(self, row: Result) -> str:
        """The estimate and its interval, as in "0.54 (95% confidence interval 0.35 to 0.84)"."""
        points = self._is_share(row) and row["measure"] not in RATIOS
        scale = 100 if points else 1
        scaled = {**row, "std_error": row["std_error"] and scale * row["std_error"]}
        text = figure_text(scaled, scale * row["estimate"]) + " percentage points" * points
        if row["low"] is None or row["high"] is None:
            return f"{text} ({_without_interval(row)})"
        low, high = (figure_text(scaled, scale * row[end]) for end in ("low", "high"))
        return f"{text} ({self.interval} {low} to {high})"

    def sentences(self) -> list[str]:
        """One for the measures that compare means, and one for each other measure."""
        found = []
        if of_means := [row for row in self.rows if row["measure"] in _OF_MEANS]:
            *others, last = (
                f"{'an' if row['measure'] == 'odds_ratio' else 'a'} {MEASURE_NAMES[row['measure']]}"
                f" of {self.effect(row)}"
                for row in of_means
            )
            effects = f"{', '.join(others)} and {last}" if others else last
            found.append(f"{self.opening}, {self.subject} {self.change(of_means[0])}, {effects}.")
        return found + [self._other(row) for row in self.rows if row not in of_means]

    def _other(self, row: Result) -> str:
        event = self.definition.get("event")
        if row["measure"] == "complier":
            return (
                "Among compliers, whom assignment moved to take the treatment"
                f" ({self.definition['received']}), its effect is {self.effect(row)}."
            )
        if row["measure"] == "hazard_ratio":
            change = "fell" if row["estimate"] < 1 else "rose"
            return (
                f"{self.opening}, the hazard of {event} (timed by {self.outcome}) {change}, with a"
                f" hazard ratio of {self.effect(row)}."
            )
        horizon = f"time {self.definition['horizon']:g}"
        subject = f"The mean time without the event, up to {horizon},"
        if row["measure"] == "survival":
            subject = f"Survival at {horizon}"
        return f"{subject} {self.change(row)}, a difference of {self.effect(row)}."


def _main_effects(definition: Result) -> dict[str, str]:
    """The rows of a factorial's main effects, each with the words for what it compares."""
    return {
        factor + f"={level}" * (len(levels) > 1): f"With {factor} at {level} instead of {control}"
        for factor, (control, *levels) in definition["factors"].items()
        for level in levels
    }


def _without_interval(row: Result) -> str:
    return "no interval" if row["std_error"] is None else "its interval is unbounded"


def _leads(result: Result) -> list[_Lead]:
    """The first comparison that has an estimate, or in a factorial the main effects."""
    if "definition" not in result:
        return []
    main = [_Lead(result, name) for name in _main_effects(result["definition"])]
    return [lead for lead in main if lead.rows][:_MOST_LEADS] or [_Lead(result, result["arm"])]


def _listed_effects(result: Result) -> list[str]:
    """A line for each of several effects."""
    # Overall effects come first, so that no subgroup takes their place.
    rows = sorted(result["effects"], key=lambda row: bool(row["group"] or row["term"]))
    measures = {measure_of(row) for row in rows}
    what = f"{MEASURE_NAMES[measure_of(rows[0])]}s" if measures <= {*RATIOS} else "effects"
    what = what if len(measures) == 1 else "effects"
    lines = [f"The estimated {what}, with {result['level'] * 100:g}% confidence intervals, are:"]
    for row, label in zip(rows[:_MOST_LINES], effect_labels(rows), strict=False):
        if row["low"] is None or row["high"] is None:
            lines.append(f"{label}: {_without_interval(row)}.")
            continue
        point, low, high = (figure_text(row, row[key]) for key in ("estimate", "low", "high"))
        lines.append(f"{label}: {point} ({low} to {high}).")
    return lines


def _single_difference(result: Result) -> list[str]:
    """The estimate and its interval, and how precise that is."""
    opening = ""
    for lead in _leads(result) if result.get("arm_mean") is not None else ():
        opening = f"{lead.opening}, {lead.subject} {lead.change(lead.rows[0])}. "
    if (error := result["std_error"]) is None:
        negative = (result["variance"] or 0) < 0
        why = "the variance estimate is negative" if negative else "too few units show the variance"
        return [
            f"{opening}The estimated effect is {result['estimate']:.4g}. There is no interval,"
            f" because {why}."
        ]
    point, low, high = (to_precision(x, error) for x in (result["estimate"], *result["interval"]))
    sentences = [
        f"{opening}The estimated effect is {point}, with a {result['level'] * 100:g}% confidence"
        f" interval from {low} to {high} (standard error {to_precision(error, error)})."
    ]
    equivalent = result.get("equivalent_units")
    units = result.get("analysed_units", 0)
    if equivalent and abs(equivalent / units - 1) > 0.05 and equivalent < 1e6 * units:
        sentences.append(
            "A completely randomized trial without covariates would need about"
            f" {roughly(equivalent)} units to be as precise as these {units:,}."
        )
    return sentences


def _single_method(result: Result) -> list[str]:
    """How a single interval was made."""
    if not (method := result.get("interval_method")) or result["std_error"] is None:
        return []
    distribution = "the normal distribution"
    if df := result["df"]:
        shown = f"{df:,.1f}".removesuffix(".0") if df < 30 else roughly(df)
        distribution = f"Student's t with {shown} degrees of freedom"
    return [
        f"The interval is approximate, and uses {distribution}. The standard error comes from"
        f" {_METHODS[method]}."
    ]


def _looks_sentences(result: Result) -> list[str]:
    """What a plan for repeated looks guarantees."""
    if not (looks := result.get("looks")):
        return []
    observed = looks["observed"]
    progress = f"This look has {observed:,} of the {looks['planned']:,} planned {looks['counts']}"
    if observed > looks["planned"]:
        return [f"{progress}, so the guarantee over repeated looks has ended."]
    changing = "times of events" if looks["counts"] == "events" else "outcomes"
    return [
        f"{progress}. Intervals and p-values hold over all looks up to then at once, provided that"
        f" recorded {changing} do not keep changing."
    ]


def effect_sentences(result: Result) -> list[str]:
    """The effect in the outcome's terms, any further effects, and how the intervals were made."""
    rows = _rows_of(result)
    if len(rows) == 1 and measure_of(rows[0]) == "difference":
        return _single_difference(result) + _looks_sentences(result) + _single_method(result)
    leads = _leads(result)
    sentences = [sentence for lead in leads for sentence in lead.sentences()]
    if len(rows) == 1:
        return sentences + _looks_sentences(result) + _single_method(result)
    if len(rows) > sum(len(lead.rows) for lead in leads):
        sentences += _listed_effects(result)
    more = f"effects.csv has {len(rows) - _MOST_LINES} more. " * (len(rows) > _MOST_LINES)
    return [
        *sentences,
        f"{more}The intervals are approximate, and not adjusted for multiple comparisons. The"
        f" standard errors come from {_METHODS[result['interval_method']]}.",
        *_looks_sentences(result),
    ]
