"""Degrees of freedom: for pure error, for lack of fit, and for each test in blocks."""

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import Bools, Floats, Ints, unit_columns


def within_blocks(rows: Floats, blocks: Blocks, root: Floats) -> Floats:
    """Orthonormal rows for the combinations of terms that the runs within the blocks estimate,
    in coordinates in which M = I, so that no units or origin can pass for confounding."""
    _, sizes, axes = np.linalg.svd(
        (rows - blocks.means(rows)[blocks.of]) @ root, full_matrices=False
    )
    return np.asarray(axes[sizes > 1e-6])


def contrast_strata(
    rows: Floats, blocks: Blocks, root: Floats, contrasts: Floats
) -> tuple[Bools, Ints]:
    """Whether each can be estimated within the blocks, and so is tested against the error there and
    not against the variation between blocks that the model leaves over; and the test's df."""
    within = within_blocks(rows, blocks, root)
    count = len(blocks.sizes)
    moved = unit_columns((contrasts @ root).T)[0]
    inside = np.linalg.norm(moved - within.T @ (within @ moved), axis=0) < 1e-5
    return inside, np.where(
        inside, len(rows) - count - len(within), count - len(root) + len(within)
    )


def point_numbers(frame: pd.DataFrame, factors: list[str]) -> Ints:
    """The same for runs that agree in every factor."""
    if not factors:
        return np.zeros(len(frame), dtype=np.int64)
    return np.asarray(frame.groupby(list(dict.fromkeys(factors))).ngroup())


def degrees_of_freedom(points: Ints, rows: Floats, blocks: Blocks, root: Floats) -> tuple[int, int]:
    """For pure error and for lack of fit. With blocks, both are within them."""
    count = len(points)
    distinct = int(points.max() + 1)
    if not blocks.ratio:
        responses = len(rows) // count
        return responses * (count - distinct), responses * distinct - rows.shape[1]
    # Points and blocks together have one parameter each, less one for each connected group.
    nodes = distinct + len(blocks.sizes)
    links = scipy.sparse.coo_array((np.ones(count), (points, distinct + blocks.of)), (nodes, nodes))
    full = nodes - int(scipy.sparse.csgraph.connected_components(links, directed=False)[0])
    return count - full, full - len(blocks.sizes) - len(within_blocks(rows, blocks, root))
