"""The responses that were measured in the runs made so far."""

from dataclasses import dataclass, field

import numpy as np

from optrial.design.analysis.estimates import Estimates
from optrial.numerics.linalg import Floats, Ints


@dataclass(frozen=True)
class Responses:
    """The response columns of the fixed runs, and the model's fit to them."""

    names: list[str]
    values: Floats
    """Fixed runs × responses, with NaN where there is no result yet."""
    goal: str | float
    """What the best setting's response should be: "max", "min", or nearest to a number."""
    estimates: Estimates | None = None
    failure: str = ""
    """Why there are no estimates, if there are responses."""
    typed: dict[str, list[str]] = field(default_factory=dict)
    """The file's columns that the next run sheet must repeat as they were typed. The labels of
    blocks continue beyond the fixed runs."""

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The row and the column in `values` of each observation."""
        runs, responses = np.nonzero(~np.isnan(self.values))
        return runs, responses

    @property
    def observed(self) -> Floats:
        """The value of each observation."""
        return self.values[self.cells]

    @property
    def pending(self) -> int:
        """How many fixed runs have no result at all yet."""
        return int(np.isnan(self.values).all(axis=1).sum())
