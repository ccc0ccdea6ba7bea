"""Degrees of freedom: for pure error, for lack of fit, and for each term's test in blocks."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from optrial.design.steps.runs import Runs
from optrial.numerics.linalg import Floats, unit_columns


def _within_blocks(runs: Runs) -> Floats:
    """Orthonormal rows for the combinations of terms that the runs within the blocks estimate."""
    centred = runs.rows - runs.blocks.means(runs.rows)[runs.blocks.of]
    # In coordinates in which M = I, so that no units or origin can pass for confounding.
    _, sizes, axes = np.linalg.svd(centred @ runs.root, full_matrices=False)
    return np.asarray(axes[sizes > 1e-6])


def term_strata(runs: Runs) -> dict[str, Any]:
    """A term that can be estimated within the blocks is tested against the error there. Any other
    is tested against the variation between blocks that the model leaves over."""
    within, count, terms = (
        _within_blocks(runs),
        len(runs.blocks.sizes),
        unit_columns(runs.root.T)[0],
    )
    inside = np.linalg.norm(terms - within.T @ (within @ terms), axis=0) < 1e-5
    df = np.where(inside, len(runs.rows) - count - len(within), count - (len(inside) - len(within)))
    return {"stratum": np.where(inside, "within blocks", "between blocks"), "df": df}


def degrees_of_freedom(runs: Runs, factors: list[str]) -> tuple[int, int]:
    """For pure error and for lack of fit. With blocks, both are within them."""
    count, frame = len(runs.rows), runs.table.frame
    points = (
        frame.groupby(list(dict.fromkeys(factors))).ngroup().to_numpy()
        if factors
        else np.zeros(count, int)
    )
    if not runs.blocks.ratio:
        return count - int(points.max() + 1), int(points.max() + 1) - runs.rows.shape[1]
    # Points and blocks together have one parameter each, less one for each connected group.
    blocks, distinct = len(runs.blocks.sizes), int(points.max() + 1)
    links = scipy.sparse.coo_array(
        (np.ones(count), (points, distinct + runs.blocks.of)), (distinct + blocks,) * 2
    )
    full = distinct + blocks - scipy.sparse.csgraph.connected_components(links, directed=False)[0]
    return count - full, full - blocks - len(_within_blocks(runs))
