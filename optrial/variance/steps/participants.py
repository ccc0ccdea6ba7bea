"""What became of each arm's units: how many were analysed, and how long they were followed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Arms, Bools, Floats
from optrial.report.words import round_steps
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.inference.attrition import by_arm

_MOST_STEPS = 2000


def participant_flow(
    name: str, outcome: Outcome, arm_names: list[str] | None, arms: Arms, analysed: Bools
) -> Iterator[dict[str, Any]]:
    """For each arm, the counts of a CONSORT diagram.

    A unit is `left_out` if it has an outcome that no comparison uses, as when it had neither
    exposure.
    """
    marks = {
        "assigned": np.ones(len(arms), dtype=bool),
        "lost": outcome.absent & ~analysed,
        "left_out": ~outcome.absent & ~analysed,
        "analysed": analysed,
    }
    if outcome.event is not None:
        marks["events"] = analysed & (outcome.event > 0)
    counts = {column: by_arm(arm_names, arms, marked) for column, marked in marks.items()}
    for arm in counts["assigned"]:
        yield {"outcome": name, "arm": arm} | {column: counts[column][arm] for column in counts}


@dataclass(frozen=True)
class SurvivalCurve:
    """An arm's Kaplan–Meier curve, with the design's weights."""

    followed: Floats
    """Its units' times, in order."""
    times: Floats
    """The times of its events."""
    survival: Floats
    """At the start, and after each of those."""

    @classmethod
    def of(cls, sample: WeightedSample, arm: int) -> "SurvivalCurve":
        """The curve of one of the sample's arms."""
        risk = sample.risk_sets
        steps = risk.events[arm] > 0
        return cls(
            followed=np.sort(sample.outcome.values[sample.members[arm]]),
            times=risk.times[steps],
            survival=risk.curves[arm, np.append(True, steps)],
        )


def survival_table(curves: Mapping[str, SurvivalCurve]) -> pd.DataFrame:
    """The curves, and the unweighted numbers at risk.

    An arm has a row at each of its events, or at evenly many of them if they are thousands; at
    round times; and at the end of its follow-up.
    """
    marks = np.array(round_steps(max(curve.followed[-1] for curve in curves.values())))
    tables = []
    for name, curve in curves.items():
        last = curve.followed[-1]
        steps = curve.times[:: len(curve.times) // _MOST_STEPS + 1]
        times = np.unique(np.concatenate([marks[marks < last], steps, [last]]))
        columns = {
            "arm": name,
            "time": times,
            "survival": curve.survival[np.searchsorted(curve.times, times, side="right")],
            "at_risk": len(curve.followed) - np.searchsorted(curve.followed, times),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
