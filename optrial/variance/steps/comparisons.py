"""Contrasts of the arms beyond each against the control: a factorial's, and named ones."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from optrial.errors import InputError, Warn, listing, suggestion
from optrial.exposure.mapping import NeighbourExposure
from optrial.tables.table import label_key
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.core.standard_errors.joint import JointPlan

Contrast = dict[str, float]
"""The coefficients by arm's name."""


def factor_levels(factors: Sequence[str], arms: list[str] | None) -> dict[str, list[str]]:
    """Each treatment's levels in a factorial, the control's first."""
    if len(factors) < 2:
        return {}
    cells = [name.split("/") for name in arms or ["0", "1"]]
    if any(len(cell) != len(factors) for cell in cells):
        raise InputError(
            f"`variance.treatment` has {len(factors)} columns, but the arms are not named by so"
            f" many levels, as in Y/N. They are {listing(arms or ['0', '1'])}."
        )
    levels: list[dict[str, str]] = [{} for _ in factors]
    for cell in cells:
        for known, level in zip(levels, cell, strict=True):
            known.setdefault(label_key(level), level)
    return {name: list(known.values()) for name, known in zip(factors, levels, strict=True)}


def factorial_contrasts(
    levels: Mapping[str, list[str]], arms: list[str], warn: Warn
) -> dict[str, Contrast]:
    """The main effects and then the interactions, averaged equally over the other treatments."""
    if not levels:
        return {}
    cells = math.prod(map(len, levels.values()))
    if cells > len(arms) or min(map(len, levels.values())) < 2:
        warn(
            "The factorial lacks some combinations of its treatments, so it has no main effects or"
            " interactions. Each arm is compared with the control; `comparisons` can state others."
        )
        return {}
    found = {}
    for chosen in _terms(levels):
        name = ":".join(f if len(levels[f]) == 2 else f"{f}={level}" for f, level in chosen.items())
        found[name] = {
            "/".join(cell): math.prod(
                (level == chosen[f]) - (level == every[0]) if f in chosen else 1 / len(every)
                for level, (f, every) in zip(cell, levels.items(), strict=True)
            )
            for cell in itertools.product(*levels.values())
        }
    return found


def _terms(levels: Mapping[str, list[str]]) -> Iterator[dict[str, str]]:
    """For each set of treatments, smallest first, each choice of their treated levels."""
    for size in range(1, len(levels) + 1):
        for factors in itertools.combinations(levels, size):
            for chosen in itertools.product(*(levels[factor][1:] for factor in factors)):
                yield dict(zip(factors, chosen, strict=True))


def joint_plans(
    plans: Sequence[Plan],
    factorial: Mapping[str, Contrast],
    named: Mapping[str, Contrast],
    warn: Warn,
) -> dict[str, JointPlan]:
    """The plan for each contrast, by its name."""
    if not (factorial or named):
        return {}
    _require_arms_as_exposures(plans[0], "`comparisons`" if named else "A factorial's effects")
    arms = plans[0].experiment.arms or ["0", "1"]
    for name in named:
        if name in (*arms, *factorial):
            raise InputError(
                f"`variance.comparisons`: `{name}` already names a row of the effects. Rename it."
            )
    found = {
        name: JointPlan.of(plans, _by_number(name, contrast, arms))
        for name, contrast in {**factorial, **named}.items()
    }
    for name, plan in found.items():
        if len(plan.bound.kept) < max(len(pair.bound.kept) for _, pair in plan.pairs):
            warn(
                f"The effect `{name}` is among the {len(plan.bound.kept):,} units that could have"
                " been in each of its arms."
            )
    if any(plan.basis == "bound" and len(plan.pairs) > 1 for plan in found.values()):
        warn(
            "Under interference, the standard error of a contrast of several arms adds up those of"
            " its arms against the control. Its interval is valid, but can be much too wide."
        )
    return found


def _require_arms_as_exposures(plan: Plan, asked: str) -> None:
    exposure = plan.experiment.exposure
    if not isinstance(exposure, NeighbourExposure) or exposure.required_arms != (1, 0):
        raise InputError(
            f"{asked} compare arms, so the first exposure of `contrast` must require `z == 1`, and"
            " the second `z == 0`."
        )
    if plan.everyone.fits == "nothing":
        raise InputError(
            f"{asked} need an estimator that fits each arm's mean, such as `hajek` or `aipw`."
        )


def _by_number(name: str, contrast: Contrast, arms: list[str]) -> dict[int, float]:
    """The coefficients that are not 0, by the arm's number."""
    known = [label_key(arm) for arm in arms]
    found: dict[int, float] = {}
    for arm, coefficient in contrast.items():
        if label_key(arm) not in known:
            raise InputError(
                f"`variance.comparisons.{name}`: there is no arm {arm!r}. {suggestion(arm, arms)}"
            )
        if (number := known.index(label_key(arm))) in found:
            raise InputError(f"`variance.comparisons.{name}` names the arm {arm!r} twice.")
        found[number] = float(coefficient)
    # In this order, a contrast of an arm with the control is analysed exactly as that arm is.
    ordered = sorted(found, key=lambda number: (-found[number], number))
    return {number: found[number] for number in ordered if found[number]}
