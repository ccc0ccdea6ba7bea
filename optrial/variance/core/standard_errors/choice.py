"""The one place that chooses how a standard error is computed.

The choice depends on the design and on the estimator, and never on the estimand:

- `textbook`: a declared design without interference gets Neyman's, HC2 or CR2 (`sandwich.py`).
- `draws`: a table of draws without interference gets the variance over the table
  (`rerandomization.py`).
- `bound`: interference, a user's own estimator or sampler, and any bound that the user chose or
  aimed get an estimate of that bound (`from_bound.py`).

A contrast of several arms has a plan of its own, in `joint.py`.

To add a method, write a `VarianceMethod` in a module beside this one, and return it from `Plan`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from optrial.errors import InputError, Warn, quiet
from optrial.numerics.balance import balance_features
from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.blocks import comparable_blocks, fit_as_columns
from optrial.variance.core.bounds.bound import Bound
from optrial.variance.core.estimands.linear_estimator import LinearEstimator, Weighting
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.randomization import Bernoulli, Complete, Draws
from optrial.variance.core.standard_errors.from_bound import (
    AssistedBoundVariance,
    UnbiasedBoundVariance,
)
from optrial.variance.core.standard_errors.method import VarianceEstimate, VarianceMethod
from optrial.variance.core.standard_errors.rerandomization import RerandomizationVariance
from optrial.variance.core.standard_errors.sandwich import SandwichVariance
from optrial.variance.core.waves import Waves
from optrial.variance.estimators import rule_of

Basis = Literal["textbook", "draws", "bound"]
"""What a standard error rests on. result.json reports it as `interval_method`."""

_STEADY_DF = 30
"""Below this, taking the narrower of two variance estimates cost up to 15 points of coverage."""


def interval_basis(experiment: Experiment, kind: str, *, aimed: bool) -> Basis:
    """What the default standard error rests on, where a dense bound of this `kind` is at hand."""
    rule = rule_of(experiment.estimator)
    design = experiment.randomization
    if rule is None or experiment.interference:
        return "bound"
    default = kind == "optimized" and not aimed
    if isinstance(design, Bernoulli | Complete):
        # Covariates that the estimator does not use can only be there to aim the bound.
        by_covariates = not rule.adjusted and np.ptp(experiment.covariates, axis=0).any()
        return "textbook" if (default and not by_covariates) or kind == "neyman" else "bound"
    return "draws" if default and isinstance(design, Draws | Waves) else "bound"


@dataclass(frozen=True)
class Plan:
    """The analysis of one arm against the control, as it is fixed before any outcome is seen."""

    bound: Bound

    @property
    def experiment(self) -> Experiment:
        """The design, the exposures and the estimator's name."""
        return self.bound.experiment

    @cached_property
    def everyone(self) -> LinearEstimator:
        """The estimator for all the units that can receive both exposures."""
        probabilities = self.bound.probabilities
        return LinearEstimator(self.experiment, probabilities, present=probabilities[0] > 0)

    @cached_property
    def basis(self) -> Basis:
        """What the standard error of `everyone` rests on."""
        bound = self.bound
        if bound.for_estimator is not None:
            return interval_basis(self.experiment, bound.kind, aimed=bound.aimed)
        # A structured bound has matrices only where the standard error needs them.
        if bound.for_residuals is not None:
            return "bound"
        declared = isinstance(self.experiment.randomization, Bernoulli | Complete)
        return "textbook" if declared else "draws"

    def basis_for(self, estimator: LinearEstimator) -> Basis:
        """The `basis`, unless the estimator depends on which outcomes each block has lost.

        No bound that was fixed beforehand covers such an estimator.
        """
        if estimator.pooled_units is not None:
            return "textbook"
        return "draws" if estimator.conditional else self.basis

    def allows_unbiased(self, estimator: LinearEstimator) -> bool:
        """Whether the unbiased estimate of the bound applies to this estimator.

        On a part of the units it does only if their weights are those that the bound assumes.
        """
        by_blocks = estimator.conditional or estimator.pooled_units is not None
        return estimator is self.everyone or (estimator.fits == "nothing" and not by_blocks)

    @property
    def default_method(self) -> VarianceMethod:
        """The variance estimator for `everyone` under the default settings."""
        return self._default_methods[self.bound.kind]

    def methods(self, estimator: LinearEstimator, assisted: bool) -> dict[str, VarianceMethod]:
        """The variance estimators by the name of their bound: the chosen one, then classical ones.

        Unless `assisted`, each is the unbiased estimate of its bound.
        """
        if assisted and estimator is self.everyone:
            return self._default_methods
        if self.basis_for(estimator) != self.basis or estimator.conditional:
            return {self.bound.kind: self._without_bound(estimator)}
        return self._assisted(estimator) if assisted else self._unbiased(estimator)

    @cached_property
    def _default_methods(self) -> dict[str, VarianceMethod]:
        return self._assisted(self.everyone)

    def _unbiased(self, estimator: LinearEstimator) -> dict[str, VarianceMethod]:
        matrices = self.bound.for_estimator
        assert matrices is not None
        chosen = {self.bound.kind: matrices}
        bounds = chosen | self.bound.classical(for_residuals=False) | chosen
        return {name: UnbiasedBoundVariance(estimator, each) for name, each in bounds.items()}

    def _assisted(self, estimator: LinearEstimator) -> dict[str, VarianceMethod]:
        named = rule_of(self.experiment.estimator) is not None
        classical: dict[str, VarianceMethod] = {
            name: AssistedBoundVariance(estimator, matrices, linearised=named)
            for name, matrices in self.bound.classical(for_residuals=True).items()
        }
        if "neyman" in classical and (
            interval_basis(self.experiment, "neyman", aimed=False) == "textbook"
        ):
            classical["neyman"] = SandwichVariance(estimator)
        build = self._from_bound if self.basis == "bound" else self._without_bound
        chosen = {self.bound.kind: build(estimator)}
        return chosen | classical | chosen

    def _from_bound(self, estimator: LinearEstimator) -> VarianceMethod:
        if (matrices := self.bound.for_residuals) is not None:
            method = AssistedBoundVariance(estimator, matrices, linearised=True)
            if self.bound.omits_far_pairs:
                return _LargerOfTwo(method, self._without_bound(estimator))
            return method
        if estimator.subgroup_or_coefficient:
            raise InputError(
                "`by` and `effect_model` need a named estimator. With `bound: file`, it must also"
                " equal the Horvitz–Thompson estimator under this design."
            )
        assert self.bound.for_estimator is not None
        return AssistedBoundVariance(estimator, self.bound.for_estimator, linearised=False)

    def _without_bound(self, estimator: LinearEstimator) -> VarianceMethod:
        if self.basis_for(estimator) == "textbook":
            return SandwichVariance(estimator)
        over_table = RerandomizationVariance(
            estimator=estimator,
            covariance=self.bound.table_covariance,
            features=self._balanced_features,
            blocks=self._blocks_of_draws,
        )
        if estimator.model is None or self.experiment.interference:
            return over_table
        return _CoefficientUnderDraws(over_table, SandwichVariance(estimator))

    @cached_property
    def _balanced_features(self) -> Floats:
        return balance_features(self.experiment.variance_covariates)

    @cached_property
    def _blocks_of_draws(self) -> Ints | None:
        """The strata and waves whose means the variance over the table takes out."""
        experiment = self.experiment
        if experiment.blocks is None:
            return None
        blocks = comparable_blocks(
            experiment.blocks,
            experiment.randomization,
            experiment.clusters,
            self.bound.probabilities,
        )
        return blocks if fit_as_columns(blocks) else None


@dataclass(frozen=True)
class _CoefficientUnderDraws:
    """For a coefficient under a table of draws: the variance over the table, or HC2 in each arm.

    The first credits what the draws balance, but a few units with extreme covariates make it many
    times too wide, or too narrow. HC2 resists those, but credits nothing. So the first is taken
    only if it is narrower and has many degrees of freedom.
    """

    over_table: VarianceMethod
    hc2: VarianceMethod

    def __call__(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> VarianceEstimate:
        hc2 = self.hc2(weighting, outcomes, warn)
        over_table = self.over_table(weighting, outcomes, warn)
        credited = over_table.df >= _STEADY_DF and over_table.variance < hc2.variance
        return over_table if credited else hc2


@dataclass(frozen=True)
class _LargerOfTwo:
    """The bound among near pairs, unless the variance over the table shows that far ones add."""

    from_bound: VarianceMethod
    over_table: VarianceMethod

    def __call__(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> VarianceEstimate:
        from_bound = self.from_bound(weighting, outcomes, warn)
        over_table = self.over_table(weighting, outcomes, quiet)
        if over_table.variance > from_bound.variance:
            return VarianceEstimate(over_table.variance, min(from_bound.df, over_table.df))
        return from_bound
