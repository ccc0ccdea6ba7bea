"""The rows that share one set of weights: each measure's estimate, or why it has none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from optrial.errors import InputError, quiet
from optrial.numerics.linalg import Arms, Floats
from optrial.variance.check.recheck import (
    recheck_coefficient,
    recheck_estimate,
    recheck_within_blocks,
)
from optrial.variance.core.estimands.estimand import Estimand, UndefinedError
from optrial.variance.core.estimands.linear_estimator import LinearEstimator
from optrial.variance.core.estimands.means import AverageEffect
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.sample import WeightedSample
from optrial.variance.core.estimands.survival import BeyondFollowUpError
from optrial.variance.core.estimands.within_blocks import WithinBlocks, within_blocks
from optrial.variance.core.inference.estimate import equivalent_units, estimate
from optrial.variance.core.inference.intervals import Confidence
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.steps.effects_table import EffectRow

NO_WEIGHTS = "An arm has too few different units for an estimate, so its row is empty."
_MOST_REPEATS = 3


class Rows(NamedTuple):
    """A row for each estimand, with the sample that they rest on, if there is one."""

    rows: list[EffectRow]
    sample: WeightedSample | None = None
    pseudo_outcomes: Floats | None = None
    """Those of the first row that has an estimate."""

    def leading(self) -> tuple[EffectRow, float] | None:
        """That row, and how many completely randomized units would have been as precise."""
        row = next((row for row in self.rows if row.found), None)
        if not (row and row.found and self.sample and self.pseudo_outcomes is not None):
            return None
        return row, equivalent_units(self.sample, self.pseudo_outcomes, row.found.variance)


@dataclass(frozen=True)
class RowMaker:
    """Estimates effects on one outcome, which has no NaN."""

    arms: Arms
    outcome: Outcome
    assisted: bool
    telling: list[str]
    """A row's warnings start with these of its cells, and with its subgroup."""
    places: dict[str, list[str]] = field(default_factory=dict)
    """For each warning, the rows that it is about."""

    def rows(
        self,
        plan: Plan,
        names: dict[str, str],
        estimands: Sequence[Estimand],
        asked: LinearEstimator,
        confidence: Confidence,
    ) -> Rows:
        """The rows of these estimands, for the units and the weights of the `asked` estimator."""
        warn = partial(self._warn, names | {"term": "`effect_model`" * (asked.model is not None)})
        # A coefficient leaves out the same units as the mean effect, whose row names them.
        estimator = within_blocks(asked, self.arms, warn if asked.model is None else quiet)
        if self.outcome.weights is not None and len(estimator.units):
            estimator = estimator.with_survey_weights(self.outcome.weights)
        # A fresh copy of an estimator has none of the large arrays that it caches.
        rows = [
            EffectRow(names | each.labels, each, replace(asked), self.outcome, len(estimator.units))
            for each in estimands
        ]
        if (weighting := estimator.weighting(self.arms)) is None:
            warn(NO_WEIGHTS)
            return Rows([row._replace(note=NO_WEIGHTS) for row in rows])
        sample = WeightedSample(estimator, weighting, self.outcome)
        leading = None
        for place, row in enumerate(rows):
            rows[place], pseudo_outcomes = self._estimated(plan, row, sample, confidence)
            leading = pseudo_outcomes if leading is None else leading
        return Rows(rows, sample, leading)

    def _estimated(
        self, plan: Plan, row: EffectRow, sample: WeightedSample, confidence: Confidence
    ) -> tuple[EffectRow, Floats | None]:
        """The row with its estimate or its note, and the estimate's pseudo-outcomes."""
        cells = {"term": "`effect_model`", "measure": ""} if row.names["term"] else {}
        warn = partial(self._warn, row.names | cells)
        try:
            if not all(map(len, sample.members)) and not isinstance(row.estimand, AverageEffect):
                raise UndefinedError("One of the arms has no unit with an outcome.")
            linearisation = row.estimand.linearise(sample, warn)
            found = estimate(
                plan,
                row.estimand,
                sample,
                linearisation,
                assisted=self.assisted,
                confidence=confidence,
                warn=warn,
            )
        except UndefinedError as reason:
            # An interim look, or a subgroup, may not have reached a horizon that is sound.
            final = confidence.fraction is None and not sample.estimator.subgroup
            if isinstance(reason, BeyondFollowUpError) and final:
                raise InputError(f"{reason} Choose an earlier horizon.") from None
            warn(f"{reason} The row is empty.")
            return row._replace(note=str(reason)), None
        values = linearisation.pseudo_outcomes
        point = found.interval.estimate
        if not isinstance(row.estimand, AverageEffect):  # only its linear part has a second formula
            point = float(sample.weighting.weights @ values)
        _recheck(sample, values, point)
        return row._replace(found=found), values

    def _warn(self, names: dict[str, str], warning: str) -> None:
        where = [names.get(cell) for cell in (*self.telling, "group", "term")]
        self.places.setdefault(warning, []).append(", ".join(filter(None, where)))

    def warnings(self) -> Iterator[str]:
        """Each warning with its row. One that is about many rows is given once."""
        for warning, every in self.places.items():
            places = list(dict.fromkeys(every))
            if len(places) > _MOST_REPEATS:
                named = "; ".join(place or "everyone" for place in places[:_MOST_REPEATS])
                places = [f"{len(places)} rows ({named}; and so on)"]
            yield from (f"In {place}: " * bool(place) + warning for place in places)


def _recheck(sample: WeightedSample, values: Floats, point: float) -> None:
    """Confirms the estimator's value at the pseudo-outcomes, by its textbook formula."""
    estimator = sample.estimator
    given = estimator.experiment, estimator.probabilities, sample.weighting.arms, values, point
    if estimator.model is not None:
        recheck_coefficient(*given, estimator.present, estimator.model, estimator.term)
    elif isinstance(estimator, WithinBlocks):
        recheck_within_blocks(*given, estimator.blocks, estimator.represents)
    else:
        recheck_estimate(*given, estimator.present)
