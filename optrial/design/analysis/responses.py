"""The responses that were measured in the runs made so far."""

from dataclasses import dataclass, field

import numpy as np

from optrial.design.analysis.estimates import Estimates
from optrial.numerics.linalg import Floats, Ints


@dataclass(frozen=True)
class Responses:
    names: list[str]
    values: Floats
    """One row a fixed run; NaN where there is none yet."""
    goal: str | float
    estimates: Estimates | None = None
    failure: str = ""
    """Why there are no estimates, if there are responses."""
    typed: dict[str, list[str]] = field(default_factory=dict)
    """The file's columns that the next run sheet must repeat as they are. The blocks' labels go on
    beyond the fixed runs."""

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The run and the response of each observation."""
        runs, responses = np.nonzero(~np.isnan(self.values))
        return runs, responses

    @property
    def pending(self) -> int:
        return int(np.isnan(self.values).all(axis=1).sum())
