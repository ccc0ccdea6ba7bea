"""Exposure mappings: which condition each unit is in, given everyone's treatment.

Under interference a unit's outcome depends on its exposure, and not only on its own treatment. See
Aronow and Samii (2017), "Estimating average causal effects under general interference, with
application to a social network experiment", Annals of Applied Statistics 11, 1912–1947.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from optrial.errors import InputError
from optrial.numerics.linalg import Arms, Bools, Ints

NEITHER = -1
"""The label of a unit that has none of the exposures that are compared."""


@dataclass(frozen=True)
class NeighbourExposure:
    """Exposures that depend on a unit's own treatment z and on t, its treated neighbours.

    Unit i's exposure is `labels[starts[i] + 2t + z]`. Row i of `network` marks i's neighbours.
    With several arms, z = 1 is `arm`, a unit in a third arm has no exposure, and a neighbour in any
    arm but 0 is treated.
    """

    network: scipy.sparse.csr_array
    labels: Ints
    count: int = 2
    arm: int = 1

    @cached_property
    def starts(self) -> Ints:
        """Where each unit's states begin in `labels`, and lastly their total number."""
        return np.concatenate([[0], np.cumsum(2 * np.diff(self.network.indptr) + 2)])

    def __call__(self, arms: Arms) -> Ints:
        """Each unit's exposure under each assignment. Both arrays are draws × units."""
        treated = arms.astype(bool, copy=False)
        states = self.starts[:-1] + treated
        if self.network.nnz:
            states += 2 * (self.network @ treated.T.astype(np.int32)).T.astype(np.int64)
        labels: Ints = self.labels[states]
        return (
            labels
            if arms.dtype == bool
            else np.where(treated & (arms != self.arm), NEITHER, labels)
        )

    @cached_property
    def required_arms(self) -> tuple[int, ...] | None:
        """The treatment z that each exposure requires, or None if that varies between units."""
        needs = [[z for z in (0, 1) if (self.labels[z::2] == e).any()] for e in (0, 1)]
        return tuple(z[0] for z in needs) if all(len(z) == 1 for z in needs) else None


@dataclass(frozen=True)
class CustomExposure:
    """A user's function from one assignment to each unit's exposure, numbered from 0."""

    function: Callable[[Bools], object]
    count: int

    def __call__(self, treated: Bools) -> Ints:
        labels = np.array([self.function(row) for row in treated])
        if labels.shape != treated.shape or not np.isin(labels, range(NEITHER, self.count)).all():
            raise InputError(
                f"The exposure function must return one number a unit, from 0 to "
                f"{self.count - 1}, or -1 for none of the exposures."
            )
        return labels.astype(np.int64)


@dataclass(frozen=True)
class ArmExposure:
    """One exposure for each of several `arms`, for a contrast of them with these `coefficients`.

    A unit has its arm's exposure if `base` gives it one: the first if it is treated, and the second
    if it is in the control.
    """

    base: NeighbourExposure
    arms: tuple[int, ...]
    coefficients: tuple[float, ...]

    @property
    def count(self) -> int:
        """The number of exposures."""
        return len(self.arms)

    def __call__(self, arms: Arms) -> Ints:
        """Each unit's place in `arms`, or NEITHER, under each assignment."""
        places = np.full(max(int(arms.max()), *self.arms) + 1, NEITHER)
        places[list(self.arms)] = np.arange(self.count)
        return np.where(self.base(arms > 0) == NEITHER, NEITHER, places[arms.astype(np.int64)])


Exposure = NeighbourExposure | CustomExposure | ArmExposure


def indicators(labels: Ints, count: int) -> Bools:
    """Marks the potential outcomes that each draw reveals: draws × (count · units)."""
    return np.hstack([labels == exposure for exposure in range(count)])
