"""The estimated effects as effects.csv and result.json have them.

The p-values are adjusted as in Holm (1979), "A simple sequentially rejective multiple test
procedure", Scandinavian Journal of Statistics 6, 65–70.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Arms, Floats
from optrial.runtime.monitor import stream
from optrial.variance.core.estimands.estimand import Estimand
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.inference.estimate import Estimate
from optrial.variance.core.inference.intervals import Interval
from optrial.variance.core.inference.randomization_tests import (
    RandomizationTest,
    randomization_test,
)
from optrial.variance.steps.participants import SurvivalCurve, survival_table

_NAMES = ("outcome", "arm", "versus", "group", "term")


class EffectRow(NamedTuple):
    """One row of the table of effects: what was asked, and what was found."""

    names: dict[str, str]
    """The cells that say which outcome, arms, subgroup and estimand it is."""
    estimand: Estimand
    estimator: LinearEstimator
    """As it was asked for, which no assignment changes. The randomization test needs that."""
    outcome: Outcome
    units: int
    """How many units were compared."""
    found: Estimate | None = None
    note: str = ""
    """Why nothing was found."""


@dataclass
class Effects:
    """All the estimated effects of one assignment."""

    arms: Arms
    tested: bool
    """Whether the rows get randomization tests."""
    rows: list[EffectRow] = field(default_factory=list)
    result: dict[str, Any] = field(default_factory=dict)
    """The figures for result.json."""
    participants: list[dict[str, Any]] = field(default_factory=list)
    curves: dict[str, SurvivalCurve] = field(default_factory=dict)
    """For times to an event, each arm's Kaplan–Meier curve."""

    @property
    def survival(self) -> pd.DataFrame | None:
        """The table of survival.csv."""
        return survival_table(self.curves) if self.curves else None

    def table(self, seed: int | None) -> pd.DataFrame:
        """The table of effects.csv. Without a seed it lacks the slow randomization tests."""
        rows = self.rows
        unknown = Interval(*[np.nan] * 6)
        table = pd.DataFrame(
            [
                {name: row.names[name] for name in _NAMES}
                | (row.found.interval if row.found else unknown)._asdict()
                for row in rows
            ]
        )
        table["df"] = table["df"].replace(np.inf, np.nan)
        table["p_holm"] = holm(table["p_value"].to_numpy())
        if seed is not None:
            tests = self._tests(seed)
            table["p_randomization"] = [test.p_value for test in tests]
            table["randomization_test"] = pd.array([test.method or "" for test in tests], "str")
        sides = np.array([row.found.sides if row.found else (np.nan, np.nan) for row in rows])
        return table.assign(
            units=[row.units for row in rows],
            measure=[row.names["measure"] for row in rows],
            arm_mean=sides[:, 0],
            versus_mean=sides[:, 1],
            note=[row.note for row in rows],
        )

    def records(self) -> list[dict[str, Any]]:
        """The rows for result.json, where None stands for NaN and infinity."""
        table = self.table(None).drop(columns=["df", "units"])
        shown = table.replace([np.inf, -np.inf], np.nan).astype(object)
        return list(shown.where(shown.notna(), None).to_dict("records"))

    def _tests(self, seed: int) -> list[RandomizationTest]:
        """Each row's test. Measures of the same units' means share one."""
        done: dict[tuple[object, ...], RandomizationTest] = {}
        tests = []
        for row in self.rows:
            of_times = row.outcome.event is not None
            key = *(row.names[name] for name in _NAMES), of_times and row.names["measure"]
            if self.tested and row.found and key not in done:
                scores = partial(row.estimand.null_scores, row.outcome)
                # A copy keeps the large arrays that an estimator caches out of the row.
                estimator = replace(row.estimator)
                done[key] = randomization_test(estimator, self.arms, scores, stream(seed, "test"))
            tests.append(done[key] if self.tested and row.found else RandomizationTest())
        return tests


def holm(p_values: Floats) -> Floats:
    """Holm's step-down adjustment, among the p-values that are not NaN."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)
