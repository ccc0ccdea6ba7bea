"""Which exposure each unit receives under an assignment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from optrial.errors import InputError
from optrial.numerics.linalg import Arms, Bools, Ints

NEITHER = -1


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
        return np.concatenate([[0], np.cumsum(2 * np.diff(self.network.indptr) + 2)])

    def __call__(self, arms: Arms) -> Ints:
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

    @property
    def required_arms(self) -> tuple[int, ...] | None:
        """The z that each exposure needs, if that is the same for all units."""
        needs = [np.flatnonzero((self.labels.reshape(-1, 2) == e).any(axis=0)) for e in (0, 1)]
        return tuple(int(z[0]) for z in needs) if all(len(z) == 1 for z in needs) else None


@dataclass(frozen=True)
class CustomExposure:
    """Any function from one assignment to each unit's exposure number."""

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


Exposure = NeighbourExposure | CustomExposure


def indicators(labels: Ints, count: int) -> Bools:
    """draws × (count · units): which potential outcomes each draw reveals."""
    return np.hstack([labels == exposure for exposure in range(count)])
