"""Every effect that a run asks for: outcomes × arms × (everyone, subgroups, coefficients).

The p-values are adjusted as in Holm (1979), "A simple sequentially rejective multiple test
procedure", Scandinavian Journal of Statistics 6, 65–70.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optrial.errors import InputError, Warn, quiet
from optrial.exposure.mapping import NeighbourExposure
from optrial.formulas.model_matrix import Levels
from optrial.numerics.linalg import Arms, Bools, Floats, Ints, one_blas_thread
from optrial.runtime.monitor import Monitor, stream
from optrial.tables.pseudonyms import is_pseudonym
from optrial.variance.check.recheck import (
    recheck_coefficient,
    recheck_estimate,
    recheck_within_blocks,
)
from optrial.variance.core.estimands.estimand import Estimand
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.estimands.measures import MEASURES, EffectCoefficient
from optrial.variance.core.estimands.within_blocks import WithinBlocks, within_blocks
from optrial.variance.core.groups import shared_value
from optrial.variance.core.inference.attrition import by_arm, report_attrition
from optrial.variance.core.inference.estimate import Estimate, estimate, require_possible
from optrial.variance.core.inference.intervals import Interval
from optrial.variance.core.inference.randomization_tests import (
    RandomizationTest,
    randomization_test,
)
from optrial.variance.core.randomization import Draws
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.steps.data_checks import warn_of_missing_levels
from optrial.variance.steps.describe import estimate_result
from optrial.variance.steps.heterogeneity import Heterogeneity, with_estimable_indicators

SINGLE_THREAD_UNITS = 2000
"""Up to this many units, more threads only slow the products down."""


class AnalysisSettings(NamedTuple):
    """The keys of the spec that say how the outcomes are analysed."""

    variance_estimator: str
    missing_outcomes: str
    level: float


class EffectRow(NamedTuple):
    """One row of the table of effects: what was asked, and what was found."""

    names: dict[str, str]
    """The cells that say which outcome, arms, subgroup and estimand it is."""
    estimand: Estimand
    estimator: LinearEstimator
    outcomes: Floats
    found: Estimate | None = None
    units: int = 0
    """How many units were compared."""


@dataclass(frozen=True)
class Effects:
    """All the estimated effects of one assignment."""

    arms: Arms
    rows: list[EffectRow] = field(default_factory=list)
    result: dict[str, Any] = field(default_factory=dict)
    """The first row's figures, for result.json."""

    def table(self, seed: int | None) -> pd.DataFrame:
        """The table of effects.csv. Without a seed it lacks the slow randomization tests."""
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

    def _test(self, row: EffectRow, seed: int) -> RandomizationTest:
        if row.found is None:
            return RandomizationTest()
        rng = stream(seed, "test")
        return randomization_test(replace(row.estimator), self.arms, row.outcomes, rng)


def holm(p_values: Floats) -> Floats:
    """Holm's step-down adjustment, among the p-values that are not NaN."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)


def analyse(
    monitor: Monitor,
    plans: Sequence[Plan],
    arms: Arms,
    outcomes: dict[str, Floats],
    heterogeneity: Heterogeneity,
    settings: AnalysisSettings,
    levels: Sequence[Levels],
) -> Effects:
    """Estimates and rechecks every effect that was asked for.

    `plans` has one for each arm but the control. Missing outcomes are NaN. `levels` are those of
    the estimator's covariates.
    """
    experiment = plans[0].experiment
    effects = Effects(arms)
    require_possible(experiment, arms)
    blind = plans[0].basis == "bound" and experiment.variance_covariates.shape[1] == 1
    if blind and isinstance(experiment.randomization, Draws):
        monitor.warn(
            "If the draws balance covariates, name them in `model`. Otherwise the interval misses"
            " the true effect more often than its level says."
        )
    apart = ["outcome"] * (len(outcomes) > 1) + ["arm"] * (len(plans) > 1)
    with one_blas_thread(len(arms) <= SINGLE_THREAD_UNITS):
        for name, given in outcomes.items():
            # Nobody can supply an erased person's outcome, so it needs no setting.
            drop = settings.missing_outcomes == "drop" or _only_erased(experiment.ids, given)
            missing = _missing(plans, arms, given, drop)
            if missing.any():
                what = "outcomes" if len(outcomes) == 1 else f"values of `{name}`"
                report_attrition(plans, arms, missing, what, drop, monitor)
            values = np.nan_to_num(given)
            for plan in plans:
                sides = _sides(plan, arms, missing) if levels or heterogeneity.terms else {}
                _check_levels(plan, levels, heterogeneity, sides, monitor.warn)
                estimable = with_estimable_indicators(
                    heterogeneity, list(sides.values()), monitor.warn
                )
                for group, estimand, estimator in _requested(plan, missing, estimable):
                    names = {"outcome": name, **_compared(plan), "group": group, "term": ""}
                    asked = EffectRow(
                        names=names | estimand.labels,
                        estimand=estimand,
                        estimator=estimator,
                        outcomes=values,
                    )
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
        row.found and row.found.singleton_arm and not row.estimator.subgroup_or_coefficient
        for row in effects.rows
    )
    if len(effects.rows) > 1 or experiment.arms:
        shown = effects.table(None).drop(columns=["df", "units"]).astype(object)
        effects.result["effects"] = shown.where(shown.notna(), None).to_dict("records")
    return effects


def _compared(plan: Plan) -> dict[str, str]:
    """The cells `arm` and `versus`: the arms' names, or the exposures' numbers if z is the same."""
    experiment = plan.experiment
    exposure = experiment.exposure
    names = experiment.arms or ["0", "1"]
    sides = ["exposure 1", "exposure 2"]
    if isinstance(exposure, NeighbourExposure) and exposure.required_arms:
        arms = [names[z * exposure.arm] for z in exposure.required_arms]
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


def _check_levels(
    plan: Plan,
    levels: Sequence[Levels],
    heterogeneity: Heterogeneity,
    sides: dict[str, Bools],
    warn: Warn,
) -> None:
    """Warns of categories of the covariates that only one arm has."""
    if plan.everyone.fits in ("slopes", "common slopes"):
        # Blocks that attrition leaves without an arm are left out, with a warning of their own.
        others = [factor for factor in levels if not _are_blocks(factor, plan.experiment.blocks)]
        consequence = (
            "The data cannot separate the effect in that category from the category's own"
            " difference, so the estimate relies on `model` being right. Merge the category with"
            " another, or leave it out with `where`."
        )
        warn_of_missing_levels(others, sides, consequence, warn)
    consequence = "So `effect_model` cannot be fitted. Merge the category with another."
    warn_of_missing_levels(heterogeneity.levels, sides, consequence, warn)


def _are_blocks(factor: Levels, blocks: Ints | None) -> bool:
    """Whether the factor is constant in each block."""
    if blocks is None:
        return False
    return bool((shared_value(blocks, factor.codes)[blocks] == factor.codes).all())


def _missing(plans: Sequence[Plan], arms: Arms, outcomes: Floats, drop: bool) -> Bools:
    """Marks the units that count as having a missing outcome.

    An unexposed unit needs no outcome, unless the variance comes from the draws. But if others are
    dropped, so is it: who counts must not depend on the assignment.
    """
    needed, counted = np.zeros((2, len(arms)), dtype=bool)
    for plan in plans if (absent := np.isnan(outcomes)).any() else ():
        exposed = plan.experiment.exposure(arms[None])[0] >= 0
        needed |= plan.everyone.present & (exposed | (plan.basis == "draws"))
        counted |= plan.everyone.present
    return np.asarray(absent & (counted if drop and (needed & absent).any() else needed))


def _requested(
    plan: Plan, missing: Bools, heterogeneity: Heterogeneity
) -> Iterator[tuple[str, Estimand, LinearEstimator]]:
    """Each estimand for one outcome and arm, with its subgroup's name and its estimator."""
    whole = plan.everyone
    whole = replace(whole, present=whole.present & ~missing) if missing.any() else whole
    for measure in MEASURES:
        yield "", measure, measure.estimator(whole)
        for codes, names in zip(heterogeneity.groups, heterogeneity.group_names, strict=True):
            for code, name in enumerate(names):
                members = replace(whole, present=whole.present & (codes == code), subgroup=True)
                yield name, measure, measure.estimator(members)
    if heterogeneity.model is not None:
        for place, term in enumerate(heterogeneity.terms):
            coefficient = EffectCoefficient(heterogeneity.model, place, term)
            yield "", coefficient, coefficient.estimator(whole)


def _estimated(
    monitor: Monitor,
    plan: Plan,
    row: EffectRow,
    arms: Arms,
    settings: AnalysisSettings,
    apart: list[str],
) -> EffectRow:
    """The row with its rechecked estimate. Its warnings start with its names under `apart`."""
    names = row.names
    collected = Monitor()
    # A coefficient leaves out the same units as the mean effect, whose row names them.
    estimator = within_blocks(row.estimator, arms, quiet if names["term"] else collected.warn)
    found = estimate(
        plan,
        row.estimand,
        estimator,
        arms,
        row.outcomes,
        assisted=settings.variance_estimator == "assisted",
        level=settings.level,
        monitor=collected,
    )
    if found is not None:
        _recheck(row.estimand, estimator, arms, found)
    where = [names[key] for key in apart] + [names["group"], names["term"] and "`effect_model`"]
    place = f"In {', '.join(filter(None, where))}: " * any(where)
    for warning in collected.warnings:
        monitor.warn(place + warning)
    # The randomization test needs the estimator as it was asked for, which no assignment changes.
    # A fresh copy of that has none of the large arrays that an estimator caches.
    return row._replace(estimator=replace(row.estimator), found=found, units=len(estimator.units))


def _recheck(estimand: Estimand, estimator: LinearEstimator, arms: Arms, found: Estimate) -> None:
    """Recompute the linear part of the estimate from the pseudo-outcomes, by other formulas."""
    pseudo_outcomes, offset = found.linearisation
    point = estimand.link(found.interval.estimate) - offset
    given = estimator.experiment, estimator.probabilities, arms, pseudo_outcomes, point
    if estimator.model is not None:
        recheck_coefficient(*given, estimator.present, estimator.model, estimator.term)
    elif isinstance(estimator, WithinBlocks):
        recheck_within_blocks(*given, estimator.blocks, estimator.represents)
    else:
        recheck_estimate(*given, estimator.present)
