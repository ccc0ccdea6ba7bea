"""From a table of edges to a network of units."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from optrial.errors import Warn
from optrial.tables.table import Table
from optrial.tables.units import positions


def read_network(
    edges: Table | None, ids: Sequence[str], directed: bool, key: str, warn: Warn
) -> scipy.sparse.csr_array:
    """The adjacency matrix, without loops or repeated edges. Row i marks unit i's neighbours.

    `key` is the spec's key for the edges, which errors name.
    """
    shape = (len(ids), len(ids))
    if edges is None:
        return scipy.sparse.csr_array(shape, dtype=np.int32)
    ends = np.array([positions(ids, edges, end, key, warn) for end in ("source", "target")])
    if loops := int(np.sum(ends[0] == ends[1])):
        warn(
            f"{edges.name}: {loops:,} edges from a unit to itself were ignored; no unit is its own"
            " neighbour."
        )
    ends = ends[:, ends[0] != ends[1]]
    distinct = np.unique(ends, axis=1)
    if repeats := ends.shape[1] - distinct.shape[1]:
        warn(f"{edges.name}: {repeats:,} repeated edges were counted once.")
    if not directed:
        distinct = np.unique(np.hstack([distinct, distinct[::-1]]), axis=1)
    return scipy.sparse.csr_array(
        (np.ones(distinct.shape[1], dtype=np.int32), tuple(distinct)), shape=shape
    )
