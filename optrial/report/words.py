"""Sentences and number formats that the summaries of several parts use."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

Result = Mapping[str, Any]


def at_least(share: float) -> str:
    """Format a lower bound as a percentage, rounded down so that it stays true."""
    return f"{math.floor(share * 1e4 + 1e-9) / 100:.2f}%"


def columns(rows: Iterable[Iterable[object]]) -> str:
    """Lay out rows as plain text in left-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def to_precision(number: float, error: float) -> str:
    """Round a number to the second significant digit of its standard error."""
    if not error > 1e-12 * abs(number):
        return f"{number:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    return f"{round(number, decimals) + 0.0:,.{max(decimals, 0)}f}"


def p_text(p_value: float) -> str:
    """Format a p-value to three decimals."""
    return "–" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def roughly(count: float) -> str:
    """Format a count to three significant digits."""
    return f"{float(f'{count:.3g}'):,.0f}"


def round_steps(top: float) -> list[float]:
    """At most seven round numbers in equal steps from 0, none above `top`."""
    if not top > 0:
        return [0.0]
    unit = 10.0 ** math.floor(math.log10(top / 7))
    step = next(k * unit for k in (1, 2, 2.5, 5, 10, 20) if top < 7 * k * unit)
    return [float(f"{k * step:.12g}") for k in range(math.floor(top / step + 1e-9) + 1)]


def caution_reasons(result: Result) -> list[str]:
    """List why the confidence interval is unreliable, from the design and from attrition."""
    reasons = list(result.get("cautions", ()))
    if result.get("lone_arm") and not any(reason.startswith("an arm has") for reason in reasons):
        reasons.append("an arm has a single unit or cluster with an outcome")
    return reasons


def caution_sentences(result: Result) -> list[str]:
    """Warn in one sentence if the design or a simulation shows the interval to be unreliable."""
    reasons = caution_reasons(result)
    level = result.get("level", 0.95)
    for row in (rows := result.get("simulation", ())):
        if row["bound"] == rows[0]["bound"] and row["coverage"] < level - 0.02:
            reasons.append(
                f"it covered the true effect in only {row['coverage']:.1%} of simulated experiments"
            )
    return [f"Do not trust the confidence interval: {'; '.join(reasons)}."] if reasons else []


def forecast_sentences(result: Result) -> list[str]:
    """State the minimum detectable effect, and the sample size that it is equivalent to."""
    if not (rows := result.get("forecast")):
        return []

    def either(texts: Iterable[str]) -> str:
        *others, last = texts
        return f"{', '.join(others)} or {last}" if others else last

    first = rows[0]
    guesses = []
    if any(row["explained"] for row in rows):
        shares = either(f"{row['explained']:.0%}" for row in rows)
        guesses.append(f"covariates or blocks explain {shares} of the outcome's variance")
    if first["intraclass"] is not None:
        guesses.append(f"the intraclass correlation is {first['intraclass']:g}")
    condition = f", if {' and '.join(guesses)}" if guesses else ""
    effects = either(f"{row['detectable_effect']:#.2g}".rstrip(".") for row in rows)
    units = either(roughly(row["equivalent_units"]) for row in rows)
    return [
        f"Minimum detectable effect at {first['power']:.0%} power: about {effects} standard"
        f" deviations{condition}.",
        f"Complete randomization would need about {units} units to match that.",
    ]


def finite_or_none(figure: float) -> float | None:
    """A figure as result.json holds it, where None stands for NaN and infinity."""
    return float(figure) if math.isfinite(figure) else None
