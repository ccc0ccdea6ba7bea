"""Everything that is fixed before the outcomes are seen, and which variance estimate follows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from optrial.errors import InputError
from optrial.numerics.balance import balance_features
from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.blocks import comparable_blocks
from optrial.variance.core.bound.classical import aronow_samii, neyman
from optrial.variance.core.experiment import (
    Experiment,
    Moments,
    all_chances,
    horvitz_thompson_covariance,
)
from optrial.variance.core.interval.bounded import Bounded, DenseMatrices, Unbiased
from optrial.variance.core.interval.comparison import Comparison, Trial
from optrial.variance.core.interval.drawn import Drawn, takes_blocks
from optrial.variance.core.interval.quadratic import Spread, Symmetric
from optrial.variance.core.interval.table_covariance import table_covariance
from optrial.variance.core.interval.textbook import Textbook
from optrial.variance.core.randomization import Bernoulli, Complete, Draws
from optrial.variance.core.waves import Waves
from optrial.variance.estimators import rule_of

Method = Callable[[Trial, Floats, Callable[[str], None]], Spread]
Route = Literal["textbook", "draws", "bound"]

_STEADY_DF = 30
"""Below this, taking the narrower of two variance estimates cost up to 15 points of coverage."""


def route_of(experiment: Experiment, kind: str, aimed: bool) -> Route:
    """What the default interval rests on. `aimed` says that the spec shapes the bound itself."""
    rule = rule_of(experiment.estimator)
    design = experiment.randomization
    if rule is None or experiment.interference:
        return "bound"
    plain = kind == "optimized" and not aimed
    if isinstance(design, Bernoulli | Complete):
        # Covariates that the estimator does not use can only be there to aim the bound.
        unaimed = plain and (rule.adjusted or not np.ptp(experiment.covariates, axis=0).any())
        return "textbook" if unaimed or kind == "neyman" else "bound"
    return "draws" if plain and isinstance(design, Draws | Waves) else "bound"


def linearisation(experiment: Experiment, moments: Moments) -> Floats | None:
    """The covariance that applies to the estimator's residuals, unless it is its own."""
    if rule_of(experiment.estimator) is None or moments.method == "closed form":
        return None
    covariance = horvitz_thompson_covariance(moments.joint)
    return None if np.allclose(covariance, moments.covariance, 1e-9, 1e-9) else covariance


@dataclass(frozen=True)
class _CoefficientUnderDraws:
    """For a coefficient under draws: the spread over the table, or HC2 in each arm.

    The first credits what the draws balance, but a few units with extreme covariates make it many
    times too wide, or too narrow. HC2 (MacKinnon and White 1985) resists those, but credits
    nothing. So the first is taken only if it is narrower and rests on many units.
    """

    over_table: Method
    hc2: Method

    def __call__(self, trial: Trial, outcomes: Floats, warn: Callable[[str], None]) -> Spread:
        hc2 = self.hc2(trial, outcomes, warn)
        over_table = self.over_table(trial, outcomes, warn)
        credited = over_table.df >= _STEADY_DF and over_table.variance < hc2.variance
        return over_table if credited else hc2


@dataclass(frozen=True)
class Plan:
    experiment: Experiment
    kind: str
    """The name of the bound."""

    @property
    def kept(self) -> Ints:
        raise NotImplementedError

    @property
    def chances(self) -> Floats:
        """exposures × all units."""
        raise NotImplementedError

    @property
    def route(self) -> Route:
        raise NotImplementedError

    def methods(self, comparison: Comparison, assisted: bool) -> dict[str, Method]:
        """By the name of their bound: the chosen one first, then classical ones that are valid."""
        if assisted and comparison is self.everyone:
            return self._usual_methods
        if self.route_for(comparison) != self.route or comparison.conditional:
            return {self.kind: self._without_matrices(comparison)}
        return self._methods(comparison, assisted)

    def route_for(self, comparison: Comparison) -> Route:
        """No bound covers a comparison that depends on how attrition fell within blocks."""
        if comparison.scored_whole is not None:
            return "textbook"
        return "draws" if comparison.conditional else self.route

    @cached_property
    def _usual_methods(self) -> dict[str, Method]:
        return self._methods(self.everyone, True)

    def _methods(self, comparison: Comparison, assisted: bool) -> dict[str, Method]:
        raise NotImplementedError

    def variance_at(self, outcomes: Floats) -> float:
        """The estimator's variance under no effect, summed over columns, for the kept units."""
        raise NotImplementedError

    @cached_property
    def everyone(self) -> Comparison:
        return Comparison(self.experiment, self.chances, self.chances[0] > 0)

    @cached_property
    def _table(self) -> tuple[Symmetric, Floats, Ints | None]:
        """What the variance under draws needs: their covariance, and what they balance."""
        experiment = self.experiment
        blocks = experiment.blocks
        if blocks is not None:
            blocks = comparable_blocks(
                blocks, experiment.randomization, experiment.clusters, self.chances
            )
        return (
            table_covariance(experiment, self.chances),
            balance_features(experiment.assisting),
            blocks if blocks is not None and takes_blocks(blocks) else None,
        )

    def _without_matrices(self, comparison: Comparison) -> Method:
        if self.route_for(comparison) == "textbook":
            return Textbook(comparison)
        drawn = Drawn(comparison, *self._table)
        if comparison.model is None or self.experiment.interference:
            return drawn
        return _CoefficientUnderDraws(drawn, Textbook(comparison))


@dataclass(frozen=True)
class DensePlan(Plan):
    moments: Moments
    bound: Floats
    aimed: bool = False
    linearised: Floats | None = None
    """The same kind of bound for the `linearisation`, which no simulation disturbs."""

    @property
    def kept(self) -> Ints:
        return self.moments.kept

    @cached_property
    def chances(self) -> Floats:
        return all_chances(self.kept, self.moments.chances, len(self.experiment.ids))

    @cached_property
    def route(self) -> Route:
        return route_of(self.experiment, self.kind, self.aimed)

    def _with(self, covariance: Floats, bound: Floats) -> DenseMatrices:
        return DenseMatrices(self.kept, covariance, self.moments.joint, bound)

    def _classical(self, covariance: Floats) -> dict[str, DenseMatrices]:
        hidden = self.moments.unobservable
        bounds = {"aronow_samii": aronow_samii(covariance, hidden)}
        if len(self.moments.chances) == 2:
            with suppress(InputError):
                bounds["neyman"] = neyman(covariance, hidden, str)
        return {name: self._with(covariance, bound) for name, bound in bounds.items()}

    @cached_property
    def _linear(self) -> Floats | None:
        return linearisation(self.experiment, self.moments)

    @cached_property
    def _own_classical(self) -> dict[str, DenseMatrices]:
        return self._classical(self.moments.covariance)

    @cached_property
    def _linear_classical(self) -> dict[str, DenseMatrices]:
        return self._own_classical if self._linear is None else self._classical(self._linear)

    def _methods(self, comparison: Comparison, assisted: bool) -> dict[str, Method]:
        own = self._with(self.moments.covariance, self.bound)
        found: dict[str, Method]
        if not assisted:
            every = {self.kind: own} | self._own_classical | {self.kind: own}
            return {name: Unbiased(comparison, matrices) for name, matrices in every.items()}
        linear = rule_of(self.experiment.estimator) is not None
        found = {name: Bounded(comparison, m, linear) for name, m in self._linear_classical.items()}
        if "neyman" in found and route_of(self.experiment, "neyman", False) == "textbook":
            found["neyman"] = Textbook(comparison)
        if self.route != "bound":
            chosen = self._without_matrices(comparison)
        elif self._linear is not None and self.linearised is not None:
            chosen = Bounded(comparison, self._with(self._linear, self.linearised), True)
        elif comparison.special and (self._linear is not None or not linear):
            raise InputError(
                "`by` and `effect_model` need a named estimator. With `bound: file`, it must also"
                " equal the Horvitz–Thompson estimator under this design."
            )
        else:
            chosen = Bounded(comparison, own, linear and self._linear is None)
        return {self.kind: chosen} | found | {self.kind: chosen}

    def variance_at(self, outcomes: Floats) -> float:
        both = np.tile(outcomes, (len(self.moments.chances), 1))
        return float(np.vdot(both, self.moments.covariance @ both)) / len(outcomes) ** 2
