"""Every comparison that a run asks for: outcomes × arms × (everyone, subgroups, terms)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.formulas.model_matrix import Levels
from optrial.numerics.linalg import Arms, Bools, Floats, Ints, one_blas_thread
from optrial.runtime.monitor import Monitor, stream
from optrial.tables.pseudonyms import is_pseudonym
from optrial.tables.table import Warn
from optrial.variance.check.recheck import (
    recheck_coefficient,
    recheck_estimate,
    recheck_within_blocks,
)
from optrial.variance.core.exposure import NeighbourExposure
from optrial.variance.core.interval.attrition import account_for, by_arm
from optrial.variance.core.interval.comparison import Comparison
from optrial.variance.core.interval.estimate import Estimate, estimate, require_possible
from optrial.variance.core.interval.permutation import Test, randomization_test
from optrial.variance.core.interval.plan import Plan
from optrial.variance.core.interval.student import Interval
from optrial.variance.core.interval.within_blocks import WithinBlocks, within_blocks
from optrial.variance.core.randomization import Draws
from optrial.variance.steps.describe import estimate_result
from optrial.variance.steps.doubts import doubt_levels
from optrial.variance.steps.questions import Questions, with_estimable_indicators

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
    units: int = 0
    """How many were compared."""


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
        return table.assign(units=[row.units for row in self.rows])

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
    levels: Sequence[Levels],
) -> Effects:
    """`plans` has one for each arm but the control. Missing outcomes are NaN. `levels` are those
    of the estimator's covariates."""
    experiment = plans[0].experiment
    effects = Effects(arms)
    require_possible(experiment, arms)
    blind = plans[0].route == "bound" and experiment.assisting.shape[1] == 1
    if blind and isinstance(experiment.randomization, Draws):
        monitor.warn(
            "If the draws balance covariates, name them in `model`. Otherwise the interval misses"
            " the true effect more often than its level says."
        )
    apart = ["outcome"] * (len(outcomes) > 1) + ["arm"] * (len(plans) > 1)
    with one_blas_thread(len(arms) <= SMALL):
        for name, given in outcomes.items():
            # Nobody can supply an erased person's outcome, so it needs no setting.
            drop = settings.missing_outcomes == "drop" or _only_erased(experiment.ids, given)
            missing = _missing(plans, arms, given, drop)
            if missing.any():
                what = "outcomes" if len(outcomes) == 1 else f"values of `{name}`"
                account_for(plans, arms, missing, what, drop, monitor)
            values = np.nan_to_num(given)
            for plan in plans:
                sides = _sides(plan, arms, missing) if levels or questions.terms else {}
                _doubt_levels(plan, levels, questions, sides, monitor.warn)
                estimable = with_estimable_indicators(questions, list(sides.values()), monitor.warn)
                for group, term, comparison in _comparisons(plan, missing, estimable):
                    names = {
                        "outcome": name,
                        **_compared(plan),
                        "group": group,
                        "term": term,
                    }
                    asked = Row(names, comparison, values, None)
                    effects.rows.append(_estimated(monitor, plan, asked, arms, settings, apart))
            if not effects.result:
                first = effects.rows[0]
                if first.found is None:
                    raise InputError(
                        f"No unit with a value of `{name}` received one of the exposures"
                        f" ({first.names['arm']} or {first.names['versus']}), so there is no"
                        " estimate."
                    )
                effects.result.update(
                    estimate_result(first.found, settings.level),
                    analysed_units=first.units,
                    missing_by_arm=by_arm(experiment.arms, arms, missing),
                    variance_estimator=settings.variance_estimator,
                )
    effects.result["lone_arm"] = any(
        row.found and row.found.lone and not row.comparison.special for row in effects.rows
    )
    if len(effects.rows) > 1 or experiment.arms:
        shown = effects.table(None).drop(columns=["df", "units"]).astype(object)
        effects.result["effects"] = shown.where(shown.notna(), None).to_dict("records")
    return effects


def _compared(plan: Plan) -> dict[str, str]:
    """By the arms' names if the exposures differ in `z`, and otherwise by their place."""
    experiment = plan.experiment
    exposure = plan.experiment.exposure
    names = experiment.arms or ["0", "1"]
    sides = ["exposure 1", "exposure 2"]
    if isinstance(exposure, NeighbourExposure) and exposure.own_arms:
        arms = [names[z * exposure.arm] for z in exposure.own_arms]
        sides = arms if arms[0] != arms[1] else [f"{arms[0]}, {side}" for side in sides]
    return dict(zip(("arm", "versus"), sides, strict=True))


def _only_erased(ids: Sequence[str], outcomes: Floats) -> bool:
    return all(is_pseudonym(ids[unit]) for unit in np.flatnonzero(np.isnan(outcomes)).tolist())


def _sides(plan: Plan, arms: Arms, missing: Bools) -> dict[str, Bools]:
    """The units with an outcome under each of the two exposures, by its name."""
    labels = plan.experiment.exposure(arms[None])[0]
    counted = plan.everyone.present & ~missing
    plain = {"1": "the treated arm", "0": "the control arm"}
    names = [plain.get(name, f"the arm {name!r}") for name in _compared(plan).values()]
    return {name: counted & (labels == exposure) for exposure, name in enumerate(names)}


def _doubt_levels(
    plan: Plan, levels: Sequence[Levels], questions: Questions, sides: dict[str, Bools], warn: Warn
) -> None:
    if plan.everyone.fits in ("slopes", "common slopes"):
        # Blocks that attrition leaves without an arm are left out, with a warning of their own.
        others = [factor for factor in levels if not _are_blocks(factor, plan.experiment.blocks)]
        consequence = (
            "The data cannot separate the effect in that category from the category's own"
            " difference, so the estimate relies on `model` being right. Merge the category with"
            " another, or leave it out with `where`."
        )
        doubt_levels(others, sides, consequence, warn)
    consequence = "So `effect_model` cannot be fitted. Merge the category with another."
    doubt_levels(questions.levels, sides, consequence, warn)


def _are_blocks(factor: Levels, blocks: Ints | None) -> bool:
    """Whether the factor is constant in each block."""
    if blocks is None:
        return False
    level = np.zeros(blocks.max() + 1, dtype=np.int64)
    level[blocks] = factor.codes
    return bool((level[blocks] == factor.codes).all())


def _missing(plans: Sequence[Plan], arms: Arms, outcomes: Floats, drop: bool) -> Bools:
    """An unexposed unit needs no outcome, unless the variance comes from the draws. But if others
    are dropped, so is it: who counts must not depend on the assignment."""
    needed, counted = np.zeros((2, len(arms)), dtype=bool)
    for plan in plans if (absent := np.isnan(outcomes)).any() else ():
        exposed = plan.experiment.exposure(arms[None])[0] >= 0
        needed |= plan.everyone.present & (exposed | (plan.route == "draws"))
        counted |= plan.everyone.present
    return np.asarray(absent & (counted if drop and (needed & absent).any() else needed))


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
    monitor: Monitor, plan: Plan, row: Row, arms: Arms, settings: Settings, apart: list[str]
) -> Row:
    """`apart` are the names that tell this row from others, for its warnings."""
    names, comparison, outcomes, *_ = row
    own = Monitor()
    assisted = settings.variance_estimator == "assisted"
    # A coefficient leaves out the same units as the mean effect, whose row names them.
    comparison = within_blocks(comparison, arms, Monitor().warn if names["term"] else own.warn)
    found = estimate(plan, comparison, arms, outcomes, assisted, settings.level, own)
    given = plan.experiment, comparison.chances, arms, outcomes
    if found is None:
        own.warn("An arm has too few different units for an estimate, so its row is empty.")
    elif comparison.model is None and isinstance(comparison, WithinBlocks):
        weights = comparison.represents
        recheck_within_blocks(*given, found.interval.estimate, comparison.blocks, weights)
    elif comparison.model is None:
        recheck_estimate(*given, found.interval.estimate, comparison.present)
    else:
        column = comparison.model, comparison.term
        recheck_coefficient(*given, found.interval.estimate, comparison.present, *column)
    where = [names[key] for key in apart] + [names["group"], names["term"] and "`effect_model`"]
    place = f"In {', '.join(filter(None, where))}: " * any(where)
    for warning in own.warnings:
        monitor.warn(place + warning)
    # The randomization test needs the comparison as it was asked, which no assignment changes. A
    # fresh copy of that has none of the large arrays that a comparison keeps.
    return Row(names, replace(row.comparison), outcomes, found, len(comparison.units))
