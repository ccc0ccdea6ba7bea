"""Writing down what is done at each node, for `proof.py`."""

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
    Model,
    Work,
)
from optrial.numerics.jit import inner_kernel
from optrial.numerics.linalg import Floats, Ints


class Record(NamedTuple):
    """One dive's nodes."""

    filled: Ints  # how many rows each of the next four has, and the number of the first node
    heads: Ints  # the columns below
    changes: Ints  # rows of 3
    group: Ints
    symmetries: Ints
    planes: Floats  # one row for each head; no columns if no proof is wanted


# Record.filled, and the columns of Record.heads, where the lists have their starts
NODES, CHANGES, GROUP, USED_SYMMETRIES, FIRST_NUMBER = range(5)
NUMBER = 0
OF_PARENT = 4
AS_CHILD = 5
STEP = 6
SPLIT = 7


@inner_kernel
def has_room(record: Record, candidates: int, symmetries: int) -> bool:
    """For the most that one node can write."""
    filled = record.filled
    return bool(
        filled[CHANGES] + candidates <= record.changes.shape[0]
        and filled[GROUP] + candidates <= record.group.shape[0]
        and filled[USED_SYMMETRIES] + candidates + symmetries <= record.symmetries.shape[0]
    )


@inner_kernel
def open_node(record: Record, model: Model, node: Floats, work: Work) -> None:
    """Write the relaxed `node` (6 × width) as pruned, and make it the parent of its copies."""
    row = record.filled[NODES]
    size = work.inverse.shape[0]
    terms = model.caps.shape[0]
    head = record.heads[row]
    plane = record.planes[row]
    record.filled[NODES] += 1
    head[NUMBER] = record.filled[FIRST_NUMBER] + row
    head[STEP] = 0
    head[SPLIT] = 0
    head[OF_PARENT] = int(node[STATE, PARENT])
    head[AS_CHILD] = int(node[STATE, CHILD])
    for kind in range(CHANGES, FIRST_NUMBER):
        head[kind] = record.filled[kind]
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
        linear = model.starts[term] < model.starts[term + 1]
        weight = node[STATE, MULTIPLIERS + term] / size
        plane[place + term] = work.terms[COEFFICIENT, term] if linear else weight
    for rule in range(model.ceilings.shape[0]):
        plane[place + terms + rule] = work.rules[PRICE, rule]


@inner_kernel
def note_changes(record: Record, node: Floats, work: Work) -> None:
    """The limits of `node` that differ from its columns', which are still as they were gathered."""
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
    head = record.heads[record.filled[NODES] - 1]
    head[STEP] = step
    head[SPLIT] = int(split)


@inner_kernel
def note_member(record: Record, point: int) -> None:
    record.group[record.filled[GROUP]] = point
    record.filled[GROUP] += 1


@inner_kernel
def note_symmetry(record: Record, which: int) -> None:
    record.symmetries[record.filled[USED_SYMMETRIES]] = which
    record.filled[USED_SYMMETRIES] += 1
