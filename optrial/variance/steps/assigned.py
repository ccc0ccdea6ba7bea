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
    """The draws that `assign` made, with the ids and the arms' names that they refer to."""

    ids: Sequence[str]
    arms: list[str] | None
    draws: Arms | WaveDraws
    """A table is draws × units."""

    def _places(self, ids: Sequence[str]) -> Ints | slice:
        """Each unit's column. One that `assign` did not have gets −1, and is never treated."""
        if list(ids) == list(self.ids):
            return slice(None)
        assigned = id_index(self.ids)
        others = id_index(ids)
        if len(lost := assigned[~assigned.isin(others)]):
            raise InputError(
                f"`variance.units` lacks units of `assign`: unknown ids {listing(lost)}."
            )
        return np.asarray(assigned.get_indexer(others))

    def recoded(self, table: Arms, ids: Sequence[str] | None, arms: list[str] | None) -> Arms:
        """The table for these units, with the arms numbered in this order."""
        if self.arms and arms:
            codes = np.array([arms.index(name) for name in self.arms])
            table = codes.astype(np.int8 if len(arms) > 2 else bool)[table.astype(np.int8)]
        if ids is None or isinstance(places := self._places(ids), slice):
            return table
        return np.asarray(table[..., places] * (places >= 0))

    def randomization(self, ids: Sequence[str], arms: list[str] | None) -> Draws | Waves:
        """The draws as a randomization of these units, with the arms in this order."""
        if not isinstance(self.draws, WaveDraws):
            return Draws(
                self.recoded(self.draws, ids, arms), np.full(len(self.draws), 1 / len(self.draws))
            )
        wave, tables, preassigned, periods = self.draws
        order = np.arange(len(wave))[places := self._places(ids)]
        moved = wave[order] if isinstance(places, slice) else np.where(places >= 0, wave[order], -1)
        columns = [np.cumsum(wave == k)[order[moved == k]] - 1 for k in range(len(tables))]
        tables = [
            self.recoded(t[:, column], None, arms)
            for t, column in zip(tables, columns, strict=True)
        ]
        return Waves(
            wave=moved,
            tables=tables,
            preassigned=self.recoded(preassigned, ids, arms),
            periods=periods,
        )
