"""Degrees of freedom: for pure error, for lack of fit, and for each test in blocks."""

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import Bools, Floats, Ints, unit_columns


def within_blocks(rows: Floats, blocks: Blocks, root: Floats) -> Floats:
    """An orthonormal basis, as rows, of the combinations of terms that are estimable within blocks.

    It is in the coordinates in which the information matrix is I, which `root` gives. There a
    factor's units or origin cannot pass for confounding.
    """
    _, sizes, axes = np.linalg.svd(
        (rows - blocks.means(rows)[blocks.of]) @ root, full_matrices=False
    )
    return np.asarray(axes[sizes > 1e-6])


def contrast_strata(
    rows: Floats, blocks: Blocks, root: Floats, contrasts: Floats
) -> tuple[Bools, Ints]:
    """Whether each contrast is estimable within blocks, and the degrees of freedom of its test.

    If it is, it is tested against the error within blocks. If not, it is tested against the
    variation between blocks that the model leaves unexplained.
    """
    within = within_blocks(rows, blocks, root)
    count = len(blocks.sizes)
    moved = unit_columns((contrasts @ root).T)[0]
    inside = np.linalg.norm(moved - within.T @ (within @ moved), axis=0) < 1e-5
    return inside, np.where(
        inside, len(rows) - count - len(within), count - len(root) + len(within)
    )


def point_numbers(frame: pd.DataFrame, factors: list[str]) -> Ints:
    """A number for each run, which runs share if they agree in every factor."""
    if not factors:
        return np.zeros(len(frame), dtype=np.int64)
    return np.asarray(frame.groupby(list(dict.fromkeys(factors))).ngroup())


def degrees_of_freedom(points: Ints, rows: Floats, blocks: Blocks, root: Floats) -> tuple[int, int]:
    """The degrees of freedom for pure error and for lack of fit, both within any blocks."""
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
