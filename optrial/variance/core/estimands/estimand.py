"""The interface of an estimand: the quantity that one row of the results estimates.

An estimand states its linearisation, and needs to know nothing of the design. Under any design the
estimator gives weights w on the units. The estimand turns the outcomes into pseudo-outcomes u, so
that its estimate varies, to first order, as w'u does for fixed u. Every standard error then applies
to u as it stands. This is the delta method in the form of Woodruff (1971), "A simple method for
approximating the variance of a complicated estimate", JASA 66, 411–414.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from optrial.errors import Warn
from optrial.numerics.linalg import Floats, Ints
from optrial.variance.core.estimands.links import IDENTITY, Link
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.estimands.rare_events import Widening
from optrial.variance.core.estimands.sample import WeightedSample


class UndefinedError(Exception):
    """The data give this estimand no estimate. The message is a sentence that says why."""


class Linearisation(NamedTuple):
    """An estimate on the scale of its link, and what its interval needs."""

    estimate: float
    pseudo_outcomes: Floats
    """A finite value for every unit. Under a table of draws, those in none of the compared arms
    count towards the variance too."""
    sides: tuple[float, float] = (np.nan, np.nan)
    """The summaries that are compared, such as the two arms' means."""
    widening: Widening = Widening()
    most_df: float = np.inf
    """A limit on the degrees of freedom, where a few units have much of the weight."""
    denominator: Floats | None = None
    """For a quotient whose denominator may be near 0: that one's pseudo-outcomes, over its
    estimate. The interval then inverts a test, unless the denominator is precise."""
    maturity: float = 1.0
    """Its information, as a share of what these units would give if none were censored."""


class Estimand(ABC):
    """A summary of how the units' outcomes differ between the compared arms or exposures."""

    @property
    @abstractmethod
    def labels(self) -> dict[str, str]:
        """The cells that name this estimand in the table of effects, by column."""

    @property
    def link(self) -> Link:
        """The scale of its standard error, such as the logarithm for a ratio."""
        return IDENTITY

    @abstractmethod
    def linearise(self, sample: WeightedSample, warn: Warn) -> Linearisation:
        """The linearisation at the observed outcomes. Raises `UndefinedError` if there is none."""

    def why_unsound(self, sample: WeightedSample, std_error: float) -> str | None:
        """Why the linearisation does not hold with so large a standard error, if it does not."""
        return None

    def null_scores(self, outcome: Outcome, units: Ints) -> Floats:
        """These units' scores for a randomization test, which must not depend on their arms."""
        return outcome.pooled_residuals(units)
