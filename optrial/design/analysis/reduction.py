"""Tests of a model's effects, and backward elimination that keeps the hierarchy.

An effect may go only if no effect that stays contains it, so that the reduced model does not depend
on the factors' origins (Peixoto 1990, The American Statistician 44, 26–30).
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from optrial.design.analysis.anova import EffectTest, Method, effect_tests
from optrial.design.analysis.blends import component_slopes
from optrial.design.analysis.effects import INTERCEPT, CodedEffects, coded_effects, monomial
from optrial.design.analysis.fit import estimated
from optrial.design.analysis.inference import FittedModel
from optrial.design.analysis.observations import Observations
from optrial.errors import quiet


@dataclass(frozen=True)
class FormulaEffects:
    """A formula's effects at the observed runs."""

    data: Observations
    coded: CodedEffects

    @classmethod
    def of(cls, data: Observations) -> "FormulaEffects":
        """For the formula of these observations."""
        coded = coded_effects(data.spec, data.points, data.candidates)
        names = [coded.effects[column] for column in coded.constant]
        components = list(dict.fromkeys(filter(None, map(data.points.lookup, names))))
        if len(components) == len(names) > 1:
            # Their own coefficients describe the pure components, which may lie far outside.
            blends = data.points.frame[components].iloc[: data.candidates]
            slopes = component_slopes(coded.matrix, blends)[:, None]
            coded = coded._replace(
                contrasts=coded.contrasts | dict(zip(names, slopes, strict=True))
            )
        return cls(data, coded)

    @property
    def effects(self) -> list[str]:
        """Their names, without the intercept."""
        return [effect for effect in dict.fromkeys(self.coded.effects) if effect != INTERCEPT]

    def tests(self, kept: Collection[str]) -> tuple[dict[str, EffectTest], Method]:
        """Fits the model of these effects, and tests each of them."""
        data = self.data
        effects = np.array(self.coded.effects)
        used = np.isin(effects, [INTERCEPT, *kept])
        subset = data.with_columns(self.coded.matrix.values[data.candidates + data.runs][:, used])
        units = np.eye(len(effects))
        tested = {e: self.coded.contrasts.get(e, units[effects == e])[:, used] for e in kept}
        with np.errstate(all="ignore"):
            return effect_tests(FittedModel(subset, estimated(subset, quiet)), tested)

    def dropped(self, alpha: float) -> dict[str, EffectTest]:
        """The effects that backward elimination drops, in order, each with its last test.

        Lenth's tests are not repeated. The smallest effects, once dropped, would stand for the
        error and make all the others look large.
        """
        powers = {effect: monomial(self.coded.parts[effect]) for effect in self.effects}
        constant = {self.coded.effects[column] for column in self.coded.constant}
        kept = self.effects
        tests, method = self.tests(kept)
        dropped = {}
        # A model without an intercept's column must keep some other.
        while len(kept) > (INTERCEPT not in self.coded.effects):
            free = [
                effect
                for effect in kept
                if effect not in constant and tests[effect].p_value > alpha
                if not any(powers[effect] < powers[other] for other in kept)
            ]
            if not free:
                break
            weakest = max(free, key=lambda effect: tests[effect].p_value)
            dropped[weakest] = tests[weakest]
            kept = [effect for effect in kept if effect != weakest]
            if method != "Lenth":
                tests = self.tests(kept)[0]
        return dropped

    def formula_without(self, dropped: Collection[str]) -> str:
        """The formula that is left."""
        kept = [effect for effect in self.effects if effect not in dropped]
        return self.coded.formula(kept, self.data.spec.model or "")
