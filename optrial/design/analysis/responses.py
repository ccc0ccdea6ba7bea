"""The responses that were measured in the runs made so far."""

from dataclasses import dataclass, field, replace

import numpy as np

from optrial.design.analysis.estimates import Estimates
from optrial.numerics.linalg import Floats, Ints


@dataclass(frozen=True)
class Responses:
    """The response columns of the fixed runs, and the model's fit to them."""

    names: list[str]
    values: Floats
    """Fixed runs × responses, with NaN where there is no result yet."""
    goal: str | float = "max"
    """Set only by earlier releases. The analysis takes it from the spec."""
    estimates: Estimates | None = None
    """Of the model for which the new runs are chosen. If a formula is fitted to several responses,
    these are the first one's."""
    failure: str = ""
    """Why there are no estimates, if there are responses."""
    typed: dict[str, list[str]] = field(default_factory=dict)
    """The file's columns that the next run sheet must repeat as they were typed. The labels of
    blocks continue beyond the fixed runs."""
    expressions: list[str] = field(default_factory=list)
    """Those of the `names` that are computed from other columns."""
    invertible: list[str] = field(default_factory=list)
    """Those of the `expressions` whose `back_transform` gives the measured values again."""
    trials: Floats | None = None
    """For each fixed run, of how many trials a binomial response counts the successes."""
    full_model: str | None = None
    """The spec's formula, if the new runs are chosen for a reduced one."""

    def alone(self, column: int) -> "Responses":
        """One of the responses, without any fit."""
        return replace(
            self,
            names=[self.names[column]],
            values=self.values[:, [column]],
            estimates=None,
            failure="",
        )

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
