"""A few assignments that together give every group every arm in exactly its ratio.

Each is a flow from the groups, through their stratum's arms, to the arms' totals. The arms that the
groups have yet to get, divided by the number of assignments left, are a fractional flow within the
limits, so an integer flow exists too (Ford and Fulkerson 1962, Flows in Networks).
"""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import maximum_flow

from optrial.numerics.linalg import Arms, Ints


def balanced_rotation(stratum: Ints, ratios: Ints) -> Arms:
    """Σ ratios × groups: assignments in which every count is its share, rounded down or up."""
    groups = len(stratum)
    count = int(ratios.sum())
    if not (np.bincount(stratum) % count).any():  # nothing to round
        places = np.argsort(np.argsort(stratum, kind="stable"))
        pattern = np.repeat(np.arange(len(ratios), dtype=np.int8), ratios)
        return np.array([pattern[(places + shift) % count] for shift in range(count)])
    owed = np.tile(ratios, (groups, 1))
    found = []
    for left in range(count, 0, -1):
        found.append(_next_assignment(stratum, owed, left))
        owed[np.arange(groups), found[-1]] -= 1
    return np.array(found, dtype=np.int8)


def _next_assignment(stratum: Ints, owed: Ints, left: int) -> Ints:
    """One assignment, by maximum flow. `owed` is how often each group has yet to get each arm.

    A lower limit is met by sending that much straight to the sink.
    """
    groups, arms = owed.shape
    cells = np.zeros((stratum.max() + 1, arms), dtype=np.int64)
    np.add.at(cells, stratum, owed)
    low = cells // left
    high = -(-cells // left)
    least = np.maximum(cells.sum(axis=0) // left - low.sum(axis=0), 0)
    most = -(-cells.sum(axis=0) // left) - low.sum(axis=0)
    cell = groups + np.arange(cells.size).reshape(cells.shape)
    total = cell.max() + 1 + np.arange(arms)
    source, spare, sink = total.max() + np.arange(1, 4)
    edges: list[tuple[ArrayLike, ArrayLike, ArrayLike]] = [
        (source, np.arange(groups), 1),
        (np.arange(groups)[:, None], cell[stratum], owed > 0),
        (cell, sink, low),
        (cell, total, high - low),
        (total, sink, least),
        (total, spare, most - least),
        (spare, sink, groups - low.sum() - least.sum()),
    ]
    tails, heads, room = np.hstack(
        [np.reshape(np.broadcast_arrays(*edge), (3, -1)) for edge in edges]
    )
    graph = scipy.sparse.csr_array((room.astype(np.int32), (tails, heads)), (sink + 1, sink + 1))
    flow = maximum_flow(graph, source, sink)
    assert flow.flow_value == groups
    used = flow.flow[:groups, groups : groups + cells.size].tocoo()
    assignment = np.zeros(groups, dtype=np.int64)
    assignment[used.row[used.data > 0]] = used.col[used.data > 0] % arms
    return assignment
