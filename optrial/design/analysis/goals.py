"""What makes one setting better than another: one response, or the desirabilities of several.

The overall desirability is the geometric mean of the responses' own, as in Derringer and Suich
(1980), "Simultaneous optimization of several response variables", Journal of Quality Technology 12,
214–219.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from optrial.design.analysis.fitted_response import FittedResponse
from optrial.errors import InputError, listing
from optrial.numerics.linalg import Floats
from optrial.tables.table import fold

Goal = str | float | Mapping[str, Mapping[str, float | None]]
"""The spec's `goal` in plain values."""

_FAR = 1e12


@dataclass(frozen=True)
class Aim:
    """One response's merit: the least of some linear functions of its prediction."""

    name: str
    response: int
    """Its place among the fitted responses."""
    units: Callable[[Floats], Floats]
    """From the predictor to the scale on which the goal is stated."""
    slopes: Floats
    zeros: Floats
    """Where each function is 0."""

    def pieces(self, predictors: Floats) -> Floats:
        """The functions at each point: points × functions. `predictors` is points × responses."""
        with np.errstate(all="ignore"):
            found = (self.units(predictors[:, self.response])[:, None] - self.zeros) * self.slopes
        return np.asarray(np.nan_to_num(found, nan=-_FAR).clip(-_FAR, _FAR))


@dataclass(frozen=True)
class Objective:
    """The aims, and whether their merits are desirabilities."""

    aims: list[Aim]
    desirability: bool

    def merits(self, predictors: Floats) -> Floats:
        """points × aims, not yet held between 0 and 1."""
        return np.column_stack([aim.pieces(predictors).min(axis=1) for aim in self.aims])

    def overall(self, merits: Floats) -> Floats:
        """The overall desirability."""
        return np.asarray(np.prod(merits.clip(0, 1), axis=1) ** (1 / len(self.aims)))

    def score(self, predictors: Floats) -> Floats:
        """What the search maximises.

        Where the desirability is 0, it is minus the goals' total shortfall, which leads towards
        settings that meet them. Where it is 1, a wider margin breaks the tie.
        """
        merits = self.merits(predictors)
        if not self.desirability:
            return merits[:, 0]
        margin = 1e-8 * merits.min(axis=1).clip(0, 2)
        return np.asarray(self.overall(merits) + margin + merits.clip(max=0).sum(axis=1))


def objective_of(goal: Goal, responses: Sequence[FittedResponse]) -> Objective:
    """The objective for these fitted responses. A single goal is for the first."""
    if isinstance(goal, Mapping):
        return Objective(
            [_desirability(name, ends, responses) for name, ends in goal.items()], True
        )
    first = responses[0]
    data = first.fit.data
    if isinstance(goal, str):  # the mean rises with the predictor, but may round to its limit
        predictors = data.predict(first.fit.estimates.values)[0] + first.fit.block_level
        slope = (1 if goal == "max" else -1) / (np.ptp(predictors) or 1.0)
        aim = Aim(first.name, 0, np.asarray, np.array([slope]), predictors[:1])
    else:
        slopes = np.array([1, -1]) / (np.ptp(data.values) or 1.0)
        aim = Aim(first.name, 0, data.spec.link.mean, slopes, np.full(2, goal))
    return Objective([aim], False)


def same_response(first: str, second: str) -> bool:
    """Whether two texts name the same response, whatever their case and spacing."""
    return fold(first).replace(" ", "") == fold(second).replace(" ", "")


def _desirability(
    name: str, ends: Mapping[str, float | None], responses: Sequence[FittedResponse]
) -> Aim:
    place, units = _scale_named(name, responses)
    best = ends["best"] or 0.0
    zeros = np.array([end for end in (ends["low"], ends["high"]) if end is not None])
    return Aim(name, place, units, 1 / (best - zeros), zeros)


def _scale_named(
    name: str, responses: Sequence[FittedResponse]
) -> tuple[int, Callable[[Floats], Floats]]:
    """The response that a goal names, either as it is fitted or by its measured column."""
    for place, response in enumerate(responses):
        if same_response(name, response.name):
            return place, response.fit.data.spec.link.mean
    for place, response in enumerate(responses):
        if (back := response.back) and same_response(name, back.column):
            mean = response.fit.data.spec.link.mean
            inverse = back.apply
            return place, lambda predictors: inverse(mean(predictors))  # noqa: B023
    raise InputError(
        f"`design.goal` names `{name}`, which cannot be predicted from"
        f" {listing(response.name for response in responses)}. Name one of those."
    )
