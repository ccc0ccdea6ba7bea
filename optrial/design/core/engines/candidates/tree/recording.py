"""Gathering the dives' records into a proof."""

import numpy as np

from optrial.design.core.engines.candidates.kernel_data import FlatProblem
from optrial.design.core.engines.candidates.tree import kernel_record as at
from optrial.design.core.engines.candidates.tree.kernel_record import Record
from optrial.design.core.proof import Lists, Proof
from optrial.numerics.linalg import Ints

MOST_BYTES = 400e6


def blank_record(flat: FlatProblem, nodes: int, symmetries: int, planes: bool) -> Record:
    candidates, size = flat.regressors.shape
    width = (size * (size + 1) // 2 + len(flat.caps) + len(flat.ceilings)) * planes
    room = 20 * nodes + 4 * (candidates + symmetries)
    return Record(
        np.zeros(5, dtype=np.int64),
        np.empty((nodes, 8), dtype=np.int64),
        np.empty((room, 3), dtype=np.int32),
        np.empty(room, dtype=np.int32),
        np.empty(room, dtype=np.int32),
        np.empty((nodes, width)),
    )


def filled_part(record: Record) -> Record:
    """A copy."""
    sizes = [5, *record.filled[: at.FIRST_NUMBER], record.filled[at.NODES]]
    return Record._make(part[:size].copy() for part, size in zip(record, sizes, strict=True))


class Recorder:
    """It gives up on a tree that is too large to keep."""

    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted
        self.bytes = 0
        self.parts: list[Record] = []

    def add(self, part: Record) -> None:
        self.bytes += sum(own.nbytes for own in part)
        self.wanted &= self.bytes <= MOST_BYTES
        self.parts.append(part)
        if not self.wanted:
            self.parts.clear()

    def proof(self, symmetries: Ints) -> Proof | None:
        if not self.wanted or not any(len(part.heads) for part in self.parts):
            return None
        heads = np.concatenate([part.heads for part in self.parts])
        changes, group, used = (self._lists(k) for k in (at.CHANGES, at.GROUP, at.USED_SYMMETRIES))
        rows, places = np.unique(used.items, return_inverse=True)
        parents = np.searchsorted(heads[:, at.NUMBER], heads[:, at.OF_PARENT])
        return Proof(
            np.where(heads[:, at.OF_PARENT] < 0, -1, parents),
            heads[:, at.AS_CHILD],
            heads[:, at.STEP],
            heads[:, at.SPLIT],
            np.concatenate([part.planes for part in self.parts]),
            changes,
            group,
            Lists(places, used.starts),
            symmetries[rows],
        )

    def _lists(self, kind: int) -> Lists:
        before = np.cumsum([0, *(part.filled[kind] for part in self.parts)])
        starts = [part.heads[:, kind] + own for part, own in zip(self.parts, before, strict=False)]
        items = np.concatenate([part[kind + 1] for part in self.parts])
        return Lists(items, np.concatenate([*starts, before[-1:]]))
