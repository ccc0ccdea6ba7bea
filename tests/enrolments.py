"""Rolling trials whose outcomes drift, simulated through the steps that a run uses."""

import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd

import optrial
from optrial.assign.core.grouped import GroupedUnits
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.randomizers.permuted_blocks import PermutedBlocks
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.waves import Wave, joined_draws
from optrial.tables.units import Enrolment
from optrial.variance.steps import form

ARMS = ["usual", "letter", "visit"]
DRIFT_RUNS = 3000
"""With 1,000, an interval that covers 95% would show less than 94% about one time in fourteen."""
SCHEMES = {
    "blocks of 4 and 6 at three sites": [(90, [1, 1], [4, 6])],
    "blocks of 3 and 6, two to one": [(60, [2, 1], [3, 6])],
    "an arm added, then one closed": [
        (40, [1, 1, 0], [4, 6]),
        (60, [1, 1, 1], [3, 6]),
        (40, [1, 0, 1], [4, 6]),
    ],
}
"""For each period: its arrivals, the arms' ratios, and the sizes of the blocks."""


@dataclass
class Assignment:
    _table_of_draws: object
    _enrolment: Enrolment


def _enrolled(periods, site, rng):
    waves = []
    start = 0
    for count, ratios, sizes in periods:
        own = site[start : start + count]
        arms = np.zeros(count, int)
        blocks = PermutedBlocks(np.array(ratios), sizes)
        for name in np.unique(own):
            arms[own == name] = blocks.next_arms([], np.sum(own == name), rng)
        ids = [str(k) for k in range(start, start + count)]
        scheme = {"ratios": ratios, "sizes": sizes}
        given = [ARMS[arm] for arm in arms]
        waves.append(Wave(ids, given, ARMS[: len(ratios)], None, list(map(str, own)), scheme))
        start += count
    return waves


def covered(name, runs):
    """For each arm but the control: its coverage, and its median width over the ideal one.

    The outcomes rise by six times their noise over the trial, with a season on top. The effects
    drift too, so each arm's true effect is that of the people who arrived while it was open.
    """
    periods = SCHEMES[name]
    rng = np.random.default_rng(0)
    size = sum(count for count, *_ in periods)
    names = ARMS[: len(periods[0][1])]
    is_open = np.repeat([ratios for _, ratios, _ in periods], [p[0] for p in periods], axis=0) > 0
    site = rng.choice(3, size, p=[0.6, 0.3, 0.1])
    time = np.linspace(0, 1, size)
    ids = [str(k) for k in range(size)]
    units = GroupedUnits(np.ones((size, 1)), np.arange(size), site)
    problem = AssignmentProblem.in_ratios(units, site, np.ones(3, int))
    labels = UnitLabels(["Intercept"], ids, "id", np.ones(size, bool), names)
    enrolment = Enrolment(ids, "id", labels.present, None, names, site)
    gain = np.outer(0.5 + time / 2, np.arange(len(names)))
    truth = ((gain * is_open).sum(axis=0) / is_open.sum(axis=0))[1:]
    errors = []
    with mock.patch.object(form, "_UNITS", 0), warnings.catch_warnings(action="ignore"):
        for _ in range(runs):
            waves = _enrolled(periods, site, rng)
            arms = np.array([arm for wave in waves for arm in wave.arm_numbers], np.int8)
            drawn = Assignment(joined_draws(problem, labels, arms, waves), enrolment)
            y = 6 * time + np.sin(12 * time) + 2 * site + rng.normal(size=size)
            bound = optrial.variance_bound(pd.DataFrame({"id": ids}), drawn)
            effect = optrial.estimate_effect(
                bound, np.array(names)[arms], y + gain[range(size), arms]
            )
            rows = pd.DataFrame(effect._result["effects"])
            errors.append(rows[["estimate", "low", "high"]].to_numpy().T - truth)
    error, low, high = np.transpose(errors, (1, 0, 2))
    widths = np.median(high - low, axis=0) / 2 / np.quantile(np.abs(error), 0.95, axis=0)
    return np.mean((low <= 0) & (high >= 0), axis=0), widths
