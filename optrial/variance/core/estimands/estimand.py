"""The interface of an estimand: the quantity that one row of the results estimates.

An estimand states its linearisation, and needs to know nothing of the design. Under any design the
estimator gives weights w on the units. The estimand turns the outcomes into pseudo-outcomes u and
an offset c, so that its estimate is c + w'u and, to first order, varies as w'u does for fixed u.
Every standard error then applies to u as it stands. This is the delta method in the form of
Woodruff (1971), "A simple method for approximating the variance of a complicated estimate", JASA
66, 411–414.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from optrial.errors import Warn
from optrial.numerics.linalg import Floats
from optrial.variance.core.estimands.linear_estimator import LinearEstimator, Weighting


class Linearisation(NamedTuple):
    """On the scale of the estimand's `link`, the estimate is offset + weights @ pseudo_outcomes."""

    pseudo_outcomes: Floats
    """A finite value for every unit. Under a table of draws, those with neither exposure count
    towards the variance too."""
    offset: float = 0.0


class Estimand(ABC):
    """A summary of how the units' outcomes differ between two exposures."""

    @property
    def labels(self) -> dict[str, str]:
        """The cells that name this estimand in the table of effects, by column."""
        return {}

    def estimator(self, default: LinearEstimator) -> LinearEstimator:
        """The weights that it needs, given those for a difference between the arms' means."""
        return default

    @abstractmethod
    def linearise(self, weighting: Weighting, outcomes: Floats, warn: Warn) -> Linearisation | None:
        """The linearisation at the observed outcomes, or None, with a warning, if there is none."""

    def link(self, value: float) -> float:
        """An estimate on the scale of its standard error, such as the logarithm of a ratio."""
        return value

    def inverse_link(self, value: float) -> float:
        """The increasing function that takes an estimate or a confidence limit back."""
        return value
