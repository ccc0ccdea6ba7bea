"""The record of a finished branch and bound. docs/methods.md says how to read it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optrial.errors import InfeasibleError
from optrial.numerics.linalg import Floats, Ints

PRUNED, NARROWED, LISTED, BY_COUNT, BY_GROUP = range(5)

LOWER, UPPER, SIBLING = range(3)
"""Which child a node is. An only child is the lower one."""

REJECTED = "did not survive its replay"
"""Said of a proof that does not hold. `verify` looks for these words in a stored error."""


class Lists(NamedTuple):
    """One list for each node: `items[starts[k]:starts[k + 1]]`."""

    items: Any
    starts: Ints

    def of(self, nodes: Ints) -> tuple[Ints, Any]:
        """The items of these nodes, each with its node's place in `nodes`."""
        first = self.starts[nodes]
        sizes = self.starts[nodes + 1] - self.starts[nodes]
        places = np.arange(sizes.sum()) + np.repeat(first + sizes - np.cumsum(sizes), sizes)
        return np.repeat(np.arange(len(nodes)), sizes), self.items[places]


@dataclass(frozen=True)
class Proof:
    """One row a node. The root's parent is −1."""

    parent: Ints
    child: Ints
    step: Ints
    split: Ints
    """The most that the lower child has, at the candidate or in the group."""
    plane: Floats
    """T by rows of its lower triangle, a weight for each term, and a price for each constraint."""
    changes: Lists
    """Rows (candidate, least count, greatest count): the limits that the node narrows."""
    group: Lists
    """The candidates that it branches on. By count, the first is raised and all are lowered."""
    symmetries: Lists
    """The rows of `permutations` that it uses."""
    permutations: Ints

    @classmethod
    def empty(cls) -> "Proof":
        """One without even a root, which proves nothing."""
        none = np.zeros(0, dtype=np.int64)
        lists = Lists(none, np.zeros(1, dtype=np.int64))
        return cls(none, none, none, none, np.zeros((0, 0)), lists, lists, lists, none)

    def __len__(self) -> int:
        return len(self.parent)


class RefutedError(InfeasibleError):
    """A tree search found that there is no design, and has its proof."""

    def __init__(self, message: str, proof: Proof | None = None) -> None:
        super().__init__(message)
        self.proof = proof
