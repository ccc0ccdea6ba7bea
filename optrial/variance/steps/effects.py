"""Every comparison that a run asks for: outcomes × arms × (everyone, subgroups, terms)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.numerics.linalg import Arms, Bools, Floats, one_blas_thread
from optrial.runtime.monitor import Monitor, stream
from optrial.variance.check.recheck import recheck_coefficient, recheck_estimate
from optrial.variance.core.interval.attrition import account_for, by_arm
from optrial.variance.core.interval.comparison import Comparison
from optrial.variance.core.interval.estimate import Estimate, estimate, require_possible
from optrial.variance.core.interval.permutation import Test, randomization_test
from optrial.variance.core.interval.plan import Plan
from optrial.variance.core.interval.student import Interval
from optrial.variance.core.randomization import Draws
from optrial.variance.steps.describe import estimate_result
from optrial.variance.steps.questions import Questions

SMALL = 2000
"""Up to this many units, more threads only slow the products down."""


class Settings(NamedTuple):
    variance_estimator: str
    missing_outcomes: str
    level: float


class Row(NamedTuple):
    names: dict[str, str]
    comparison: Comparison
    outcomes: Floats
    found: Estimate | None


@dataclass(frozen=True)
class Effects:
    arms: Arms
    rows: list[Row] = field(default_factory=list)
    result: dict[str, Any] = field(default_factory=dict)
    """The first row's figures, for result.json."""

    def table(self, seed: int | None) -> pd.DataFrame:
        """Without a seed it has no randomization tests, which take longest."""
        unknown = Interval(*[np.nan] * 6)
        table = pd.DataFrame(
            [
                row.names | (row.found.interval if row.found else unknown)._asdict()
                for row in self.rows
            ]
        )
        table["df"] = table["df"].replace(np.inf, np.nan)
        table["p_holm"] = holm(table["p_value"].to_numpy())
        if seed is not None:
            tests = [self._test(row, seed) for row in self.rows]
            table["p_randomization"] = [test.p_value for test in tests]
            table["randomization_test"] = pd.array([test.method or "" for test in tests], "str")
        return table.assign(units=[int(row.comparison.present.sum()) for row in self.rows])

    def _test(self, row: Row, seed: int) -> Test:
        if row.found is None:
            return Test()
        rng = stream(seed, "test")
        return randomization_test(replace(row.comparison), self.arms, row.outcomes, rng)


def holm(p_values: Floats) -> Floats:
    """Among those that are not NaN."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)


def analyse(
    monitor: Monitor,
    plans: Sequence[Plan],
    arms: Arms,
    outcomes: dict[str, Floats],
    questions: Questions,
    settings: Settings,
) -> Effects:
    """`plans` has one for each arm but the control. Missing outcomes are NaN."""
    experiment, effects = plans[0].experiment, Effects(arms)
    require_possible(experiment, arms)
    blind = plans[0].route == "bound" and experiment.assisting.shape[1] == 1
    if blind and isinstance(experiment.randomization, Draws):
        monitor.warn(
            "If the draws balance covariates, name them in `model`. Without them the interval "
            "covers too seldom."
        )
    labels, drop = experiment.arms or ["0", "1"], settings.missing_outcomes == "drop"
    with one_blas_thread(len(arms) <= SMALL):
        for name, given in outcomes.items():
            missing = _missing(plans, arms, given, drop)
            if missing.any():
                what = "outcomes" if len(outcomes) == 1 else f"values of `{name}`"
                account_for(plans, arms, missing, what, drop, monitor)
            values = np.nan_to_num(given)
            for plan, arm in zip(plans, labels[1:], strict=True):
                for group, term, comparison in _comparisons(plan, missing, questions):
                    names = {
                        "outcome": name,
                        "arm": arm,
                        "versus": labels[0],
                        "group": group,
                        "term": term,
                    }
                    found = _estimated(
                        monitor, plan, Row(names, comparison, values, None), arms, settings
                    )
                    # A fresh copy has none of the large arrays that a comparison keeps.
                    effects.rows.append(Row(names, replace(comparison), values, found))
            if not effects.result:
                first = effects.rows[0]
                assert first.found is not None
                effects.result.update(
                    estimate_result(first.found, settings.level),
                    analysed_units=len(first.comparison.units),
                    missing_by_arm=by_arm(experiment.arms, arms, missing),
                    variance_estimator=settings.variance_estimator,
                )
    if len(effects.rows) > 1 or experiment.arms:
        shown = effects.table(None).drop(columns=["df", "units"]).astype(object)
        effects.result["effects"] = shown.where(shown.notna(), None).to_dict("records")
    return effects


def _missing(plans: Sequence[Plan], arms: Arms, outcomes: Floats, drop: bool) -> Bools:
    """An unexposed unit needs no outcome, unless the variance comes from the draws."""
    needed = np.zeros(len(arms), dtype=bool)
    for plan in plans if (absent := np.isnan(outcomes)).any() else ():
        exposed = plan.experiment.exposure(arms[None])[0] >= 0
        needed |= plan.everyone.present & (exposed | drop | (plan.route == "draws"))
    return np.asarray(needed & absent)


def _comparisons(
    plan: Plan, missing: Bools, questions: Questions
) -> Iterator[tuple[str, str, Comparison]]:
    whole = plan.everyone
    whole = replace(whole, present=whole.present & ~missing) if missing.any() else whole
    yield "", "", whole
    for codes, names in zip(questions.groups, questions.group_names, strict=True):
        for code, name in enumerate(names):
            yield name, "", replace(whole, present=whole.present & (codes == code), subgroup=True)
    for place, term in enumerate(questions.terms):
        yield "", term, replace(whole, model=questions.model, term=place)


def _estimated(
    monitor: Monitor, plan: Plan, row: Row, arms: Arms, settings: Settings
) -> Estimate | None:
    names, comparison, outcomes, _ = row
    own, assisted = Monitor(), settings.variance_estimator == "assisted"
    found = estimate(plan, comparison, arms, outcomes, assisted, settings.level, own)
    if found is None and not comparison.special:
        raise InputError(
            "No unit with an outcome received one of the exposures, so there is no estimate."
        )
    given = plan.experiment, plan.chances, arms, outcomes
    if found is None:
        own.warn("An arm has too few different units for an estimate, so its row is empty.")
    elif comparison.model is None:
        recheck_estimate(*given, found.interval.estimate, comparison.present)
    else:
        column = comparison.model, comparison.term
        recheck_coefficient(*given, found.interval.estimate, comparison.present, *column)
    place = (
        f"In {names['group']}: " if names["group"] else "In `effect_model`: " * bool(names["term"])
    )
    for warning in own.warnings:
        monitor.warn(place + warning)
    return found
