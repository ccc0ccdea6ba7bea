"""The draws of `assign`, as the randomization of `variance`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optrial.errors import InputError, listing
from optrial.numerics.linalg import Arms, Ints
from optrial.tables.units import WaveDraws, id_index
from optrial.variance.core.randomization import Draws
from optrial.variance.core.waves import Waves


@dataclass(frozen=True)
class AssignedDraws:
    ids: Sequence[str]
    arms: list[str] | None
    draws: Arms | WaveDraws
    """A table is draws × units."""

    def _places(self, ids: Sequence[str]) -> Ints | slice:
        """Each unit's column. One that `assign` did not have gets −1, and is never treated."""
        if list(ids) == list(self.ids):
            return slice(None)
        own = id_index(self.ids)
        others = id_index(ids)
        if len(lost := own[~own.isin(others)]):
            raise InputError(
                f"`variance.units` lacks units of `assign`: unknown ids {listing(lost)}."
            )
        return np.asarray(own.get_indexer(others))

    def recoded(self, table: Arms, ids: Sequence[str] | None, arms: list[str] | None) -> Arms:
        """For these units, and the arms in this order."""
        if self.arms and arms:
            codes = np.array([arms.index(name) for name in self.arms])
            table = codes.astype(np.int8 if len(arms) > 2 else bool)[table.astype(np.int8)]
        if ids is None or isinstance(places := self._places(ids), slice):
            return table
        return np.asarray(table[..., places] * (places >= 0))

    def randomization(self, ids: Sequence[str], arms: list[str] | None) -> Draws | Waves:
        if not isinstance(self.draws, WaveDraws):
            return Draws(
                self.recoded(self.draws, ids, arms), np.full(len(self.draws), 1 / len(self.draws))
            )
        wave, tables, settled, periods = self.draws
        order = np.arange(len(wave))[places := self._places(ids)]
        moved = wave[order] if isinstance(places, slice) else np.where(places >= 0, wave[order], -1)
        columns = [np.cumsum(wave == k)[order[moved == k]] - 1 for k in range(len(tables))]
        tables = [
            self.recoded(t[:, own], None, arms) for t, own in zip(tables, columns, strict=True)
        ]
        return Waves(moved, tables, self.recoded(settled, ids, arms), periods)
