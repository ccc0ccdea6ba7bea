"""From the two expressions of a spec's `contrast` to an exposure mapping."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from optrial.errors import InputError, Warn
from optrial.exposure.mapping import NEITHER, NeighbourExposure
from optrial.exposure.network import read_network
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.tables.table import Table


def contrast_exposure(
    contrast: Sequence[str],
    units: Table,
    ids: Sequence[str],
    edges: Table | None,
    *,
    directed: bool,
    part: str,
    warn: Warn,
) -> NeighbourExposure:
    """Evaluate both exposures for every unit in every state that it could be in.

    A state is the unit's treatment `z` and its number of `treated_neighbors`. Messages name the
    keys `contrast` and `network` of the spec's section `part`.
    """
    key = f"{part}.contrast"
    used = {name for text in contrast for name in parse_expression(text).names}
    if edges is None and used & {"treated_neighbors", "neighbors"}:
        raise InputError(f"`{key}` speaks of neighbours, so it needs a `network`.")
    network = read_network(edges, ids, directed, f"{part}.network", warn)
    if edges is None and used <= {"z"} and len(ids) > 1:  # every unit is like the first
        labels = contrast_exposure(
            contrast, units.rows(np.arange(1)), ids[:1], None, directed=False, part=part, warn=warn
        ).labels
        return NeighbourExposure(network, np.tile(labels, len(ids)))
    degrees = np.diff(network.indptr)
    if "treated_neighbors" not in used:
        if edges is not None:
            warn(
                "`contrast` does not use `treated_neighbors`, so the analysis assumes no"
                " interference."
            )
        network = scipy.sparse.csr_array(network.shape, dtype=np.int32)
    states = 2 * np.diff(network.indptr) + 2
    unit = np.repeat(np.arange(len(ids)), states)
    state = np.arange(len(unit)) - np.repeat(np.cumsum(states) - states, states)
    names = {"z": state % 2.0, "treated_neighbors": state // 2.0, "neighbors": degrees[unit] * 1.0}
    evaluator = Evaluator(units.rows(unit), key, warn, names, undefined_is_false=True)
    first, second = (evaluator.truths(text) for text in contrast)
    if (both := first & second).any():
        k = int(both.argmax())
        raise InputError(
            f"`{key}`: the exposures overlap. Unit {ids[unit[k]]} is in both when z = "
            f"{state[k] % 2} and {state[k] // 2} neighbours are treated. Make them exclusive."
        )
    return NeighbourExposure(network, np.where(first, 0, np.where(second, 1, NEITHER)))
