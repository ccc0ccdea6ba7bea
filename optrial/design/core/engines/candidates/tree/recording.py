"""Gathering the dives' records into a proof."""

import numpy as np

from optrial.design.core.engines.candidates.kernel_data import FlatProblem
from optrial.design.core.engines.candidates.tree import kernel_record as at
from optrial.design.core.engines.candidates.tree.kernel_record import Record
from optrial.design.core.proof import Lists, Proof
from optrial.numerics.linalg import Ints

MOST_BYTES = 400e6


def blank_record(flat: FlatProblem, nodes: int, symmetries: int, planes: bool) -> Record:
    """Allocate a record for a dive of up to `nodes` nodes, with room for their planes if wanted."""
    candidates, size = flat.regressors.shape
    width = (size * (size + 1) // 2 + len(flat.caps) + len(flat.ceilings)) * planes
    room = 20 * nodes + 4 * (candidates + symmetries)
    return Record(
        filled=np.zeros(5, dtype=np.int64),
        heads=np.empty((nodes, 8), dtype=np.int64),
        changes=np.empty((room, 3), dtype=np.int32),
        group=np.empty(room, dtype=np.int32),
        symmetries=np.empty(room, dtype=np.int32),
        planes=np.empty((nodes, width)),
    )


def _filled_part(record: Record) -> Record:
    """Copy the rows of a record that have been written."""
    sizes = [5, *record.filled[: at.FIRST_NUMBER], record.filled[at.NODES]]
    return Record._make(part[:size].copy() for part, size in zip(record, sizes, strict=True))


class Recorder:
    """Keeps the dives' records if a proof is `wanted`, until they exceed MOST_BYTES."""

    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted
        self.bytes = 0
        self.parts: list[Record] = []

    def add(self, record: Record) -> None:
        """Keep a copy of a dive's record, which its worker will overwrite."""
        if not self.wanted:
            return
        self.parts.append(_filled_part(record))
        self.bytes += sum(array.nbytes for array in self.parts[-1])
        if self.bytes > MOST_BYTES:
            self.wanted = False
            self.parts.clear()

    def proof(self, symmetries: Ints) -> Proof | None:
        """Join the records into one proof. None if none was wanted, or the tree was too large."""
        if not self.wanted or not any(len(part.heads) for part in self.parts):
            return None
        heads = np.concatenate([part.heads for part in self.parts])
        changes, group, used = (self._lists(k) for k in (at.CHANGES, at.GROUP, at.USED_SYMMETRIES))
        rows, places = np.unique(used.items, return_inverse=True)
        parents = np.searchsorted(heads[:, at.NUMBER], heads[:, at.OF_PARENT])
        return Proof(
            parent=np.where(heads[:, at.OF_PARENT] < 0, -1, parents),
            child=heads[:, at.AS_CHILD],
            step=heads[:, at.STEP],
            split=heads[:, at.SPLIT],
            plane=np.concatenate([part.planes for part in self.parts]),
            changes=changes,
            group=group,
            symmetries=Lists(places, used.starts),
            permutations=symmetries[rows],
        )

    def _lists(self, which: int) -> Lists:
        before = np.cumsum([0, *(part.filled[which] for part in self.parts)])
        starts = [
            part.heads[:, which] + offset for part, offset in zip(self.parts, before, strict=False)
        ]
        items = np.concatenate([part[which + 1] for part in self.parts])
        return Lists(items, np.concatenate([*starts, before[-1:]]))
