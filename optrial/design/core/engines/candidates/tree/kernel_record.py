"""Recording what the search does at each node. `recording.py` joins the records into a proof."""

from typing import NamedTuple

from optrial.design.core.engines.candidates.kernel_data import (
    BASE,
    CHILD,
    COEFFICIENT,
    FREE,
    HIGH,
    LOW,
    MULTIPLIERS,
    PARENT,
    PRICE,
    ROOM,
    STATE,
    FlatProblem,
    Work,
)
from optrial.numerics.jit import inner_kernel
from optrial.numerics.linalg import Floats, Ints


class Record(NamedTuple):
    """The nodes of one dive, which is one thread's depth-first search between two rounds."""

    filled: Ints  # how many rows each of the next four has, and the number of the first node
    heads: Ints  # one row a node, with the columns named below
    changes: Ints  # rows (candidate, least count, greatest count)
    group: Ints  # the candidates that the nodes branch on
    symmetries: Ints  # the numbers of the symmetries that the nodes use
    planes: Floats  # one row a node, as in `Proof.plane`; no columns if no proof is wanted


# The entries of Record.filled. CHANGES, GROUP and USED_SYMMETRIES are also columns of Record.heads,
# where they say at which row of each list the node's items start.
NODES, CHANGES, GROUP, USED_SYMMETRIES, FIRST_NUMBER = range(5)

# The other columns of Record.heads
NUMBER = 0
OF_PARENT = 4
AS_CHILD = 5
STEP = 6
SPLIT = 7


@inner_kernel
def has_room(record: Record, candidates: int, symmetries: int) -> bool:
    """Whether the record has room for the most that one node can write."""
    filled = record.filled
    return bool(
        filled[CHANGES] + candidates <= record.changes.shape[0]
        and filled[GROUP] + candidates <= record.group.shape[0]
        and filled[USED_SYMMETRIES] + candidates + symmetries <= record.symmetries.shape[0]
    )


@inner_kernel
def open_node(record: Record, flat: FlatProblem, node: Floats, work: Work) -> None:
    """Write the relaxed `node` (6 × width) as pruned, and make it the parent of its copies."""
    row = record.filled[NODES]
    size = work.inverse.shape[0]
    terms = flat.caps.shape[0]
    head = record.heads[row]
    plane = record.planes[row]
    record.filled[NODES] += 1
    head[NUMBER] = record.filled[FIRST_NUMBER] + row
    head[STEP] = 0
    head[SPLIT] = 0
    head[OF_PARENT] = int(node[STATE, PARENT])
    head[AS_CHILD] = int(node[STATE, CHILD])
    for column in range(CHANGES, FIRST_NUMBER):
        head[column] = record.filled[column]
    node[STATE, PARENT] = head[NUMBER]
    node[STATE, CHILD] = 0
    if not plane.shape[0]:
        return
    place = 0
    for a in range(size):
        for b in range(a + 1):
            plane[place] = work.inverse[a, b]
            place += 1
    for term in range(terms):
        linear = flat.starts[term] < flat.starts[term + 1]
        weight = node[STATE, MULTIPLIERS + term] / size
        plane[place + term] = work.terms[COEFFICIENT, term] if linear else weight
    for constraint in range(flat.ceilings.shape[0]):
        plane[place + terms + constraint] = work.constraints[PRICE, constraint]


@inner_kernel
def note_changes(record: Record, node: Floats, work: Work) -> None:
    """Record the limits of `node` that have been narrowed since it was loaded into `work`."""
    for i in range(work.scalars[FREE]):
        point = work.candidate[i]
        low = work.vectors[BASE, i]
        if node[LOW, point] != low or node[HIGH, point] != low + work.vectors[ROOM, i]:
            change = record.changes[record.filled[CHANGES]]
            change[0] = point
            change[1] = int(node[LOW, point])
            change[2] = int(node[HIGH, point])
            record.filled[CHANGES] += 1


@inner_kernel
def note_step(record: Record, step: int, split: float) -> None:
    """Record what was done with the latest node, and the count at which it was split."""
    head = record.heads[record.filled[NODES] - 1]
    head[STEP] = step
    head[SPLIT] = int(split)


@inner_kernel
def note_member(record: Record, point: int) -> None:
    """Record that the latest node branches on the candidate `point`."""
    record.group[record.filled[GROUP]] = point
    record.filled[GROUP] += 1


@inner_kernel
def note_symmetry(record: Record, which: int) -> None:
    """Record that the latest node uses the symmetry numbered `which`."""
    record.symmetries[record.filled[USED_SYMMETRIES]] = which
    record.filled[USED_SYMMETRIES] += 1
