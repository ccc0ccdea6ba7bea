"""One outcome of a trial, with the columns that say how it is to be summarised."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from optrial.numerics.linalg import Bools, Floats, Ints


@dataclass(frozen=True)
class Outcome:
    """A value for each unit. Each array is NaN where it is missing, until it is `filled`."""

    values: Floats
    per: Floats | None = None
    """What the outcome is counted per, such as days of follow-up."""
    weights: Floats | None = None
    """How many members of the population each unit stands for."""
    received: Floats | None = None
    """Whether each unit took the treatment, or how much of it."""
    event: Floats | None = None
    """If `values` are times: 1 where the event happened then, and 0 where follow-up ended."""

    @property
    def columns(self) -> dict[str, Floats]:
        """The arrays that it has, by name."""
        every = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: values for name, values in every.items() if values is not None}

    @cached_property
    def absent(self) -> Bools:
        """Marks the units that lack any of the values."""
        return np.asarray(np.any([np.isnan(values) for values in self.columns.values()], axis=0))

    def filled(self) -> "Outcome":
        """With 0 in every array for the absent units, which get no weight."""
        if not self.absent.any():
            return self
        zeroed = {name: np.where(self.absent, 0.0, each) for name, each in self.columns.items()}
        return replace(self, **zeroed)

    @cached_property
    def unit_weights(self) -> Floats:
        """The `weights`, or else 1 for each unit."""
        return np.ones(len(self.values)) if self.weights is None else self.weights

    @cached_property
    def denominators(self) -> Floats | None:
        """An arm's mean is its total weighted outcome over its total of these, if there are any."""
        return self.weights if self.per is None else self.per * self.unit_weights

    @cached_property
    def event_times(self) -> tuple[Floats, Ints]:
        """The distinct times of events, and for each unit how many of them it was at risk for."""
        assert self.event is not None
        times, place = np.unique(self.values, return_inverse=True)
        has_event = np.bincount(place, self.event) > 0
        return times[has_event], np.cumsum(has_event, dtype=np.int64)[place]

    def pooled_residuals(self, units: Ints) -> Floats:
        """These units' values, less what their common rate or weighted mean predicts."""
        if self.denominators is None:
            return self.values[units]
        totals = (self.values * self.unit_weights)[units]
        sizes = self.denominators[units]
        return np.asarray(totals - sizes * totals.sum() / sizes.sum())
