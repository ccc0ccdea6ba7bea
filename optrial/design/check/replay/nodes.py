"""Sets of designs, many at a time, and what a linear inequality leaves of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.limits import ROUNDING
from optrial.numerics.linalg import Bools, Floats, Ints


@dataclass
class Nodes:
    """One row a node. It holds the designs with counts from `low` to `high` that have `totals[c]`
    runs at the candidates of each `cell` c.

    If `grows` is not −1, it also stands for its siblings: the same, with any number of further runs
    moved to that cell from the cell that `shrinks`.
    """

    row: Ints
    """In the proof, or −1 if the proof does not have it."""
    low: Ints
    high: Ints
    cell: Ints
    totals: Ints
    grows: Ints
    shrinks: Ints

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: Ints | Bools | slice) -> "Nodes":
        return Nodes(*(part[which] for part in vars(self).values()))

    @staticmethod
    def joined(parts: list["Nodes"]) -> "Nodes":
        cells = max(part.totals.shape[1] for part in parts)
        for part in parts:
            part.totals = np.pad(part.totals, [(0, 0), (0, cells - part.totals.shape[1])])
        return Nodes(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def moves(self) -> Ints:
        """What the next sibling adds to each total."""
        cells = np.arange(self.totals.shape[1])
        return np.asarray(1 * (cells == self.grows[:, None]) - (cells == self.shrinks[:, None]))


class Entries:
    """The candidates that some nodes can use, in one flat list. A `slot` is a cell of a node."""

    def __init__(self, nodes: Nodes) -> None:
        self.count, self.cells = nodes.totals.shape
        flat = np.flatnonzero((nodes.high != 0) | (nodes.low != 0))
        self.node, self.point = np.divmod(flat, nodes.low.shape[1])
        self.low = nodes.low.ravel()[flat].astype(np.int64)
        self.room = nodes.high.ravel()[flat] - self.low
        self.slot = self.node * self.cells + nodes.cell.ravel()[flat]
        self.left = nodes.totals - self._by_slot(self.low)
        """The runs that each cell has still to place."""
        self.spare = self._by_slot(self.room) - self.left

    def _by_slot(self, counts: Ints) -> Ints:
        sums = np.bincount(self.slot, counts, self.count * self.cells)
        return sums.astype(np.int64).reshape(-1, self.cells)

    def by_node(self, values: Floats | Ints | Bools) -> Floats:
        return np.bincount(self.node, values, self.count).astype(float)

    @cached_property
    def distinct_points(self) -> tuple[Ints, Ints]:
        """And each entry's place among them."""
        used = np.bincount(self.point) > 0
        return np.flatnonzero(used), (np.cumsum(used) - 1)[self.point]

    def is_empty(self, moves: Ints | int = 0) -> Bools:
        """Given the `moves`, whether all the siblings are empty too."""
        unfit = ((self.left < 0) & (moves <= 0)) | ((self.spare < 0) & (moves >= 0))
        return np.asarray(unfit.any(axis=1) | (self.by_node(self.room < 0) > 0))


class Filling:
    """The designs of highest score. Each cell is a knapsack, filled in order of score."""

    def __init__(self, entries: Entries, scores: Floats) -> None:
        self.entries = entries
        self.scores = scores
        ranks = np.empty(len(scores), dtype=np.int64)
        ranks[np.argsort(-scores)] = np.arange(len(scores))
        order = np.argsort(entries.slot * len(scores) + ranks)
        rooms = (entries.spare + entries.left).ravel()
        self.ahead = np.empty_like(ranks)
        """The room in its cell at entries of higher score."""
        self.ahead[order] = np.cumsum(entries.room[order]) - entries.room[order]
        self.ahead -= (np.cumsum(rooms) - rooms)[entries.slot]

    def added(self, moves: Ints | int = 0) -> Ints:
        own = self.entries
        return np.asarray(np.clip((own.left + moves).ravel()[own.slot] - self.ahead, 0, own.room))

    def highest(self, moves: Ints | int = 0) -> Floats:
        return self.entries.by_node(self.scores * (self.entries.low + self.added(moves)))

    def rounding(self, moves: Ints | int = 0) -> Floats:
        """How far `highest` can be off, and a difference of two scores times a count within it."""
        own = self.entries
        sizes = np.abs(self.scores) * (own.low + self.added(moves))
        return ROUNDING * (own.by_node(sizes > 0) + 4) * own.by_node(sizes)

    def limits(self, least: Floats) -> tuple[Floats, Floats]:
        """On each entry's count, in designs that score at least `least`.

        Each run beyond the best design's displaces one that scores at least `lowest_in`, and each
        run short of it goes where it scores at most `highest_out`. The loss must fit in the slack.
        """
        own = self.entries
        scores = self.scores
        added = self.added()
        # Beside one huge score the others vanish, and a quotient could round to below its floor.
        slack = (np.maximum(self.highest() - least, 0) + self.rounding())[own.node]
        lowest_in = np.full(own.left.size, np.inf)
        highest_out = np.full(own.left.size, -np.inf)
        np.minimum.at(lowest_in, own.slot, np.where(added > 0, scores, np.inf))
        np.maximum.at(highest_out, own.slot, np.where(added < own.room, scores, -np.inf))
        with np.errstate(all="ignore"):
            more = np.floor(slack / np.maximum(lowest_in[own.slot] - scores, 0))
            fewer = np.floor(slack / np.maximum(scores - highest_out[own.slot], 0))
        most = np.fmin(np.minimum(own.room, own.left.ravel()[own.slot]), added + more)
        return own.low + np.fmax(added - fewer, 0), own.low + most
