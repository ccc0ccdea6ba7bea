"""Batches of tree nodes, and the limits that a linear inequality puts on their designs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optrial.limits import ROUNDING
from optrial.numerics.linalg import Bools, Floats, Ints

NUMBERS_AT_ONCE = 1_500_000
"""Nodes and designs are taken in batches whose largest array has about this many numbers."""


@dataclass
class Nodes:
    """A batch of nodes, one to a row. A node holds the designs with counts from `low` to `high`
    that have `totals[c]` runs at the candidates of each `cell` c.

    If `grows` is not −1, it also stands for its siblings: the same, with any number of further runs
    moved to that cell from the cell that `shrinks`.
    """

    row: Ints
    """The node's row in the proof, or −1 if the proof does not have it."""
    low: Ints
    high: Ints
    cell: Ints
    totals: Ints
    grows: Ints
    shrinks: Ints

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: Ints | Bools | slice) -> "Nodes":
        """Select some of the nodes."""
        return Nodes(*(part[which] for part in vars(self).values()))

    @staticmethod
    def joined(parts: list["Nodes"]) -> "Nodes":
        """Join several batches into one, padding their `totals` with empty cells."""
        cells = max(part.totals.shape[1] for part in parts)
        for part in parts:
            part.totals = np.pad(part.totals, [(0, 0), (0, cells - part.totals.shape[1])])
        return Nodes(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def sibling_shift(self) -> Ints:
        """What a node's next sibling adds to each cell's total: 1, −1 or 0."""
        cells = np.arange(self.totals.shape[1])
        return np.asarray(1 * (cells == self.grows[:, None]) - (cells == self.shrinks[:, None]))


class Entries:
    """The pairs of a node and a candidate that it can use, for a batch of nodes, in one flat list.

    `node` and `point` name each pair. Its count is from `low` to `low + room`, and its `slot`
    numbers its cell among the cells of all the nodes.
    """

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
        """The room that each cell has beyond those runs."""

    def _by_slot(self, counts: Ints) -> Ints:
        sums = np.bincount(self.slot, counts, self.count * self.cells)
        return sums.astype(np.int64).reshape(-1, self.cells)

    def by_node(self, values: Floats | Ints | Bools) -> Floats:
        """Sum one value for each entry over the entries of each node."""
        return np.bincount(self.node, values, self.count).astype(float)

    @cached_property
    def distinct_points(self) -> tuple[Ints, Ints]:
        """The candidates that any of the nodes uses, and each entry's place among them."""
        used = np.bincount(self.point) > 0
        return np.flatnonzero(used), (np.cumsum(used) - 1)[self.point]

    def is_empty(self, shift: Ints | int = 0) -> Bools:
        """Whether each node holds no design. Given the siblings' `shift`, whether none of them
        does."""
        unfit = ((self.left < 0) & (shift <= 0)) | ((self.spare < 0) & (shift >= 0))
        return np.asarray(unfit.any(axis=1) | (self.by_node(self.room < 0) > 0))


class Knapsack:
    """Each node's design of highest total score, found by filling its cells in order of score.

    The methods take a `shift` of the cells' totals, to give the same for a sibling.
    """

    def __init__(self, entries: Entries, scores: Floats) -> None:
        self.entries = entries
        self.scores = scores
        ranks = np.empty(len(scores), dtype=np.int64)
        ranks[np.argsort(-scores)] = np.arange(len(scores))
        order = np.argsort(entries.slot * len(scores) + ranks)
        rooms = (entries.spare + entries.left).ravel()
        self.ahead = np.empty_like(ranks)
        """For each entry, the room at the entries of its cell that score higher."""
        self.ahead[order] = np.cumsum(entries.room[order]) - entries.room[order]
        self.ahead -= (np.cumsum(rooms) - rooms)[entries.slot]

    def added(self, shift: Ints | int = 0) -> Ints:
        """The runs that the best design has at each entry, above its lower limit."""
        entries = self.entries
        return np.asarray(
            np.clip((entries.left + shift).ravel()[entries.slot] - self.ahead, 0, entries.room)
        )

    def highest(self, shift: Ints | int = 0) -> Floats:
        """The total score of each node's best design."""
        return self.entries.by_node(self.scores * (self.entries.low + self.added(shift)))

    def rounding(self, shift: Ints | int = 0) -> Floats:
        """Bound the rounding of `highest`, and of a difference of two scores times a count."""
        entries = self.entries
        sizes = np.abs(self.scores) * (entries.low + self.added(shift))
        return ROUNDING * (entries.by_node(sizes > 0) + 4) * entries.by_node(sizes)

    def limits(self, least: Floats) -> tuple[Floats, Floats]:
        """The least and greatest count of each entry in designs that score at least `least`. This
        is reduced-cost fixing.

        Each run beyond the best design's displaces one that scores at least `lowest_in`, and each
        run short of it goes where it scores at most `highest_out`. The loss must fit in the slack.
        """
        entries = self.entries
        scores = self.scores
        added = self.added()
        # Beside one huge score the others vanish, and a quotient could round to below its floor.
        slack = (np.maximum(self.highest() - least, 0) + self.rounding())[entries.node]
        lowest_in = np.full(entries.left.size, np.inf)
        highest_out = np.full(entries.left.size, -np.inf)
        np.minimum.at(lowest_in, entries.slot, np.where(added > 0, scores, np.inf))
        np.maximum.at(highest_out, entries.slot, np.where(added < entries.room, scores, -np.inf))
        with np.errstate(all="ignore"):
            more = np.floor(slack / np.maximum(lowest_in[entries.slot] - scores, 0))
            fewer = np.floor(slack / np.maximum(scores - highest_out[entries.slot], 0))
        most = np.fmin(np.minimum(entries.room, entries.left.ravel()[entries.slot]), added + more)
        return entries.low + np.fmax(added - fewer, 0), entries.low + most
