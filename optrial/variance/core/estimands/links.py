"""The scales on which arms are compared: a difference on the log scale is a ratio."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special


class Link(NamedTuple):
    """A function g of an arm's mean. The effect is a contrast of the arms' g(mean)."""

    apply: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    """The derivative of g."""
    ends: tuple[float, ...] = ()
    """The means at which g is infinite."""

    def reported(self, effect: float) -> float:
        """An effect or a confidence limit as it is reported: a ratio, unless g is the identity."""
        with np.errstate(over="ignore"):
            return float(np.exp(effect)) if self.ends else effect


IDENTITY = Link(apply=np.asarray, slope=np.ones_like)
LOG = Link(apply=lambda mean: np.log(np.abs(mean)), slope=np.reciprocal, ends=(0.0,))
"""Two negative means have a ratio too."""
LOGIT = Link(apply=scipy.special.logit, slope=lambda mean: 1 / (mean - mean**2), ends=(0.0, 1.0))
