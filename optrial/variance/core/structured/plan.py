"""The analysis that follows from a structured bound."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.experiment import all_chances
from optrial.variance.core.interval.bounded import Bounded
from optrial.variance.core.interval.comparison import Comparison, Fit, Trial
from optrial.variance.core.interval.plan import Method, Plan, Route
from optrial.variance.core.interval.quadratic import Spread
from optrial.variance.core.structured.blocks import total_variance
from optrial.variance.core.structured.structure import Form, SparseMatrices, Structure
from optrial.variance.core.structured.table_pairs import FAR_PAIRS

_ROUTES: dict[Form, Route] = {"blockwise": "textbook", "table": "draws", "sparse": "bound"}


@dataclass(frozen=True)
class _Larger:
    """The bound among near pairs, unless the spread over the table shows that far ones add more."""

    bounded: Method
    over_table: Method

    def __call__(self, trial: Trial, outcomes: Floats, warn: Callable[[str], None]) -> Spread:
        bounded = self.bounded(trial, outcomes, warn)
        over_table = self.over_table(trial, outcomes, lambda warning: None)
        if over_table.variance > bounded.variance:
            return Spread(over_table.variance, min(bounded.df, over_table.df))
        return bounded


@dataclass(frozen=True)
class StructuredPlan(Plan):
    structure: Structure

    @property
    def kept(self) -> Ints:
        return self.structure.kept

    @cached_property
    def chances(self) -> Floats:
        return all_chances(self.kept, self.structure.chances, len(self.experiment.ids))

    @property
    def route(self) -> Route:
        return _ROUTES[self.structure.form]

    def _methods(self, comparison: Comparison, assisted: bool) -> dict[str, Method]:
        assert assisted
        if (network := self.structure.network) is None:
            return {self.kind: self._without_matrices(comparison)}
        matrices = SparseMatrices(self.kept, self.structure.chances, network)
        bounded = Bounded(comparison, matrices, True)
        if self.structure.scope == FAR_PAIRS:
            return {self.kind: _Larger(bounded, self._without_matrices(comparison))}
        return {self.kind: bounded}

    def variance_at(self, outcomes: Floats) -> float:
        everyone = self.everyone
        count = len(self.kept)
        # Fitting slopes costs about a unit each, which the linearisation does not show.
        units = count * max(count - everyone.design.shape[1] + 1, 1)
        if everyone.fits != "nothing":
            outcomes = Fit.least_squares(np.arange(count), everyone.design).residuals(outcomes)
        if network := self.structure.network:
            both = np.tile(outcomes, (2, 1))
            return float(np.vdot(both, network.covariance @ both)) / units
        if count < len(everyone.present):
            kept = outcomes
            outcomes = np.zeros((len(everyone.present), kept.shape[1]))
            outcomes[self.kept] = kept
        if self.route == "textbook":
            return total_variance(self.experiment, outcomes) / units
        return float(np.vdot(outcomes, self._table[0] @ outcomes)) / units
