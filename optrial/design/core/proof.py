"""The record of a finished branch and bound. docs/methods.md says how to read it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optrial.errors import InfeasibleError
from optrial.numerics.linalg import Floats, Ints

PRUNED, NARROWED, LISTED, BY_COUNT, BY_GROUP = range(5)
"""What the search did with a node: discarded it by its bound, narrowed its limits, evaluated each
of its designs, or branched on one candidate's count or on a group's total."""

LOWER, UPPER, SIBLING = range(3)
"""Which child a node is. An only child is the lower one."""

REJECTED = "did not survive its replay"
"""The words for a proof that does not hold. `verify` looks for them in a stored error."""


class Lists(NamedTuple):
    """One list for each node: `items[starts[k]:starts[k + 1]]`."""

    items: Any
    starts: Ints

    def of(self, nodes: Ints) -> tuple[Ints, Any]:
        """Gather the items of these nodes. Returns each item's place in `nodes`, and the items."""
        first = self.starts[nodes]
        sizes = self.starts[nodes + 1] - self.starts[nodes]
        places = np.arange(sizes.sum()) + np.repeat(first + sizes - np.cumsum(sizes), sizes)
        return np.repeat(np.arange(len(nodes)), sizes), self.items[places]


@dataclass(frozen=True)
class Proof:
    """The tree of a finished search, with one row for each node. The root's parent is −1."""

    parent: Ints
    child: Ints
    """LOWER, UPPER or SIBLING."""
    step: Ints
    """PRUNED, NARROWED, LISTED, BY_COUNT or BY_GROUP."""
    split: Ints
    """The most runs that the lower child has, at the candidate or in the group."""
    plane: Floats
    """The tangent plane that bounds the node (see `check/replay/planes.py`): the lower triangle of
    T by rows, a weight for each term, and a Lagrange multiplier for each constraint on counts."""
    changes: Lists
    """Rows (candidate, least count, greatest count): the limits that the node narrows."""
    group: Lists
    """The candidates that it branches on. By count, the first is raised and all are lowered."""
    symmetries: Lists
    """The rows of `permutations` that it uses."""
    permutations: Ints
    """The symmetries of the problem, as permutations of the candidates, one to a row."""

    @classmethod
    def empty(cls) -> "Proof":
        """A proof with no nodes, which proves nothing."""
        none = np.zeros(0, dtype=np.int64)
        lists = Lists(none, np.zeros(1, dtype=np.int64))
        return cls(
            parent=none,
            child=none,
            step=none,
            split=none,
            plane=np.zeros((0, 0)),
            changes=lists,
            group=lists,
            symmetries=lists,
            permutations=none,
        )

    def __len__(self) -> int:
        return len(self.parent)


class RefutedError(InfeasibleError):
    """A tree search proved that no design is feasible. `proof` is its record, if one was kept."""

    def __init__(self, message: str, proof: Proof | None = None) -> None:
        super().__init__(message)
        self.proof = proof
