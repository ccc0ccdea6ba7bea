"""Every effect that a run asks for: outcomes × comparisons × (everyone, subgroups) × measures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from optrial.errors import InputError
from optrial.exposure.mapping import NeighbourExposure
from optrial.formulas.model_matrix import Levels
from optrial.numerics.linalg import Arms, Bools, one_blas_thread
from optrial.runtime.monitor import Monitor
from optrial.variance.core.estimands.estimand import Estimand
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.estimands.means import AverageEffect, EffectCoefficient
from optrial.variance.core.estimands.measures import estimands_for
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.rare_events import two_values
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.inference.attrition import by_arm
from optrial.variance.core.inference.estimate import require_possible
from optrial.variance.core.inference.intervals import Confidence
from optrial.variance.core.randomization import Draws
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.estimators import rule_of
from optrial.variance.steps.comparisons import (
    Contrast,
    factor_levels,
    factorial_contrasts,
    joint_plans,
)
from optrial.variance.steps.describe import estimate_result
from optrial.variance.steps.effect_rows import NO_WEIGHTS, RowMaker
from optrial.variance.steps.effects_table import Effects
from optrial.variance.steps.heterogeneity import Heterogeneity, checked_against_arms
from optrial.variance.steps.looks import Progress
from optrial.variance.steps.missing_outcomes import lost_units
from optrial.variance.steps.outcomes import Observed
from optrial.variance.steps.participants import SurvivalCurve, participant_flow

SINGLE_THREAD_UNITS = 2000
"""Up to this many units, more threads only slow the products down."""


@dataclass(frozen=True)
class AnalysisSettings:
    """The keys of the spec that say how the outcomes are analysed."""

    variance_estimator: str
    missing_outcomes: str
    level: float
    measures: Sequence[str] = ("difference",)
    horizon: float | None = None
    comparisons: Mapping[str, Contrast] = field(default_factory=dict)
    planned: int | None = None
    """The outcomes or events up to which the intervals must hold at every look."""
    randomization_test: bool = True


def analyse(
    monitor: Monitor,
    plans: Sequence[Plan],
    observed: Observed,
    heterogeneity: Heterogeneity,
    settings: AnalysisSettings,
    levels: Sequence[Levels],
) -> Effects:
    """Estimates and rechecks every effect that was asked for.

    `plans` has one for each arm but the control. `levels` are those of the estimator's covariates.
    """
    experiment = plans[0].experiment
    require_possible(experiment, observed.arms)
    blind = plans[0].basis == "bound" and experiment.variance_covariates.shape[1] == 1
    if blind and isinstance(experiment.randomization, Draws):
        monitor.warn(
            "If the draws balance covariates, name them in `model`. Otherwise the interval misses"
            " the true effect more often than its level says."
        )
    factors = factor_levels(observed.factors, experiment.arms)
    factorial = factorial_contrasts(factors, experiment.arms or [], monitor.warn)
    joint = joint_plans(plans, factorial, settings.comparisons, monitor.warn)
    # A factorial is run for its main effects, so they lead.
    compared: list[tuple[dict[str, str], Plan]] = [
        *(({"arm": name, "versus": ""}, joint[name]) for name in factorial),
        *((_compared(plan), plan) for plan in plans),
        *(({"arm": name, "versus": ""}, joint[name]) for name in settings.comparisons),
    ]
    analysis = _Analysis(
        monitor=monitor,
        plans=plans,
        compared=compared,
        observed=observed,
        heterogeneity=heterogeneity,
        settings=settings,
        levels=levels,
        effects=Effects(observed.arms, settings.randomization_test and not settings.planned),
    )
    with one_blas_thread(len(observed.arms) <= SINGLE_THREAD_UNITS):
        for name, values in observed.outcomes.items():
            analysis.add(name, Outcome(values, **observed.companions))
    effects = analysis.effects
    result = effects.result
    result["lone_arm"] = any(
        row.found and row.found.singleton_arm and not row.estimator.subgroup_or_coefficient
        for row in effects.rows
    )
    result["participants"] = effects.participants
    result["definition"] |= observed.sources | {"horizon": settings.horizon, "factors": factors}
    if len(effects.rows) > 1 or experiment.arms:
        result["effects"] = effects.records()
    return effects


@dataclass(frozen=True)
class _Analysis:
    """Adds each outcome's rows to `effects`."""

    monitor: Monitor
    plans: Sequence[Plan]
    compared: list[tuple[dict[str, str], Plan]]
    """The cells `arm` and `versus` of each comparison, and its plan."""
    observed: Observed
    heterogeneity: Heterogeneity
    settings: AnalysisSettings
    levels: Sequence[Levels]
    effects: Effects

    def add(self, name: str, given: Outcome) -> None:
        """Estimates the effects on one outcome."""
        settings = self.settings
        effects = self.effects
        arms = self.observed.arms
        arm_names = self.plans[0].experiment.arms
        drop = settings.missing_outcomes == "drop"
        missing = lost_units(self.monitor, self.plans, self.observed, name, given, drop)
        progress = self._progress(given)
        estimands = self._estimands(given)
        maker = RowMaker(
            arms=arms,
            outcome=given.filled(),
            assisted=settings.variance_estimator == "assisted",
            telling=self._telling_cells(estimands),
        )
        analysed = np.zeros(len(arms), dtype=bool)
        for cells, plan in self.compared:
            for group, asked, estimator in self._requested(plan, cells, missing, estimands):
                names = {"outcome": name, **cells, "group": group, "term": ""}
                fraction = progress.fraction(estimator.present) if progress else None
                confidence = Confidence(settings.level, fraction)
                made = maker.rows(plan, names, asked, estimator, confidence)
                effects.rows += made.rows
                if made.sample is None or estimator.subgroup_or_coefficient:
                    continue
                analysed[made.sample.seen] = True
                if given.event is not None and cells["versus"]:
                    self._add_curves(made.sample, cells)
                if not effects.result and (leading := made.leading()):
                    effects.result = estimate_result(*leading, settings.level) | {
                        "missing_by_arm": by_arm(arm_names, arms, missing),
                        "variance_estimator": settings.variance_estimator,
                        "looks": progress and progress.result(),
                        "definition": {"binary": _is_binary(given)},
                    }
        for warning in maker.warnings():
            self.monitor.warn(warning)
        if not effects.result:
            raise InputError(self._why_no_estimate(name))
        effects.participants += participant_flow(name, given, arm_names, arms, analysed)

    def _progress(self, given: Outcome) -> Progress | None:
        if self.settings.planned is None:
            return None
        enrolled = np.any([plan.everyone.present for plan in self.plans], axis=0)
        progress = Progress.of(given, enrolled, self.settings.planned)
        progress.warn_if_past_plan(self.monitor.warn)
        return progress

    def _estimands(self, given: Outcome) -> list[Estimand]:
        estimands = estimands_for(given, self.settings.measures, self.settings.horizon)
        linear = all(isinstance(estimand, AverageEffect) for estimand in estimands)
        if not linear and rule_of(self.plans[0].experiment.estimator) is None:
            raise InputError(
                "An estimator of your own does not give each arm's mean, so it estimates only a"
                " plain difference. Use a named one, such as `hajek`."
            )
        return estimands

    def _telling_cells(self, estimands: Sequence[Estimand]) -> list[str]:
        """The cells by which a warning must say which row it is about."""
        counts = {"outcome": self.observed.outcomes, "arm": self.compared, "measure": estimands}
        return [cell for cell, items in counts.items() if len(items) > 1]

    def _requested(
        self, plan: Plan, cells: dict[str, str], missing: Bools, estimands: Sequence[Estimand]
    ) -> Iterator[tuple[str, Sequence[Estimand], LinearEstimator]]:
        """Each set of weights for one comparison, with its subgroup's name and its estimands."""
        whole = plan.everyone
        whole = replace(whole, present=whole.present & ~missing) if missing.any() else whole
        asked = replace(self.heterogeneity, model=None)
        if cells["versus"] and (self.levels or self.heterogeneity.terms):
            sides = _sides(whole, self.observed.arms, cells)
            asked = checked_against_arms(
                self.heterogeneity, self.levels, whole, sides, self.monitor.warn
            )
        yield "", estimands, whole
        for codes, names in zip(asked.groups, asked.group_names, strict=True):
            for code, name in enumerate(names):
                present = whole.present & (codes == code)
                yield name, estimands, replace(whole, present=present, subgroup=True)
        if asked.model is not None:
            for place, term in enumerate(asked.terms):
                coefficient = EffectCoefficient(term)
                yield "", [coefficient], replace(whole, model=asked.model, term=place)

    def _add_curves(self, sample: WeightedSample, cells: dict[str, str]) -> None:
        """Keeps both arms' curves.

        An arm that was open for only some units is shown beside the controls among those.
        """
        plain = {} if self.plans[0].experiment.arms else {"1": "treated", "0": "control"}
        arm, control = (plain.get(name, name) for name in (cells["arm"], cells["versus"]))
        first = self.plans[0].everyone.present
        if any((plan.everyone.present != first).any() for plan in self.plans):
            control = f"{control} beside {arm}"
        for place, name in ((1, control), (0, arm)):
            if len(sample.members[place]) and name not in self.effects.curves:
                self.effects.curves[name] = SurvivalCurve.of(sample, place)

    def _why_no_estimate(self, name: str) -> str:
        first = self.effects.rows[0]
        if first.note != NO_WEIGHTS:
            return f"There is no estimate of the effect on `{name}`. {first.note}"
        compared = " or ".join(filter(None, (first.names["arm"], first.names["versus"])))
        return (
            f"No unit with a value of `{name}` received one of the exposures ({compared}), so there"
            " is no estimate."
        )


def _is_binary(outcome: Outcome) -> bool:
    """Whether an arm's mean is a proportion."""
    plain = outcome.per is None and outcome.event is None
    return plain and two_values(outcome.values[~outcome.absent]) == (0, 1)


def _sides(estimator: LinearEstimator, arms: Arms, cells: dict[str, str]) -> dict[str, Bools]:
    """The units with an outcome under each of the two exposures, by its name."""
    labels = estimator.experiment.exposure(arms[None])[0]
    plain = {"1": "the treated arm", "0": "the control arm"}
    names = [plain.get(name, f"the arm {name!r}") for name in cells.values()]
    return {name: estimator.present & (labels == exposure) for exposure, name in enumerate(names)}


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
