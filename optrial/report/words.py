"""What the parts' sentences share."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

Result = Mapping[str, Any]


def at_least(share: float) -> str:
    """Rounded down, because it is a guarantee."""
    return f"{math.floor(share * 1e4 + 1e-9) / 100:.2f}%"


def columns(rows: Iterable[Iterable[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def to_precision(number: float, error: float) -> str:
    """To the second digit of its standard error."""
    if not error > 1e-12 * abs(number):
        return f"{number:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    return f"{round(number, decimals) + 0.0:,.{max(decimals, 0)}f}"


def p_text(p_value: float) -> str:
    return "–" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def roughly(count: float) -> str:
    """To three digits at most."""
    return f"{float(f'{count:.3g}'):,.0f}"


def caution_reasons(result: Result) -> list[str]:
    """The design's, and what attrition added."""
    reasons = list(result.get("cautions", ()))
    if result.get("lone_arm") and not any(reason.startswith("an arm has") for reason in reasons):
        reasons.append("an arm has a single unit or cluster with an outcome")
    return reasons


def caution_sentences(result: Result) -> list[str]:
    reasons = caution_reasons(result)
    level = result.get("level", 0.95)
    for row in (rows := result.get("simulation", ())):
        if row["bound"] == rows[0]["bound"] and row["coverage"] < level - 0.02:
            reasons.append(f"it covered only {row['coverage']:.1%} of the simulated experiments")
    return [f"Do not trust the interval: {'; '.join(reasons)}."] if reasons else []


def forecast_sentences(result: Result) -> list[str]:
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
    opening = f"If {' and '.join(guesses)}, the design" if guesses else "The design"
    effects = either(f"{row['detectable_effect']:#.2g}".rstrip(".") for row in rows)
    units = either(roughly(row["equivalent_units"]) for row in rows)
    return [
        f"{opening} detects an effect of about {effects} standard deviations with"
        f" {first['power']:.0%} power. Plain randomization would need about {units} units for that."
    ]
