"""From the `variance` section and its tables to a randomization."""

from collections.abc import Sequence

import numpy as np

from optrial import limits
from optrial.errors import InputError, Warn
from optrial.numerics.linalg import Ints
from optrial.tables.table import Table
from optrial.tables.units import counts_by_name, grouping, per_group, positions
from optrial.variance.core.randomization import Bernoulli, Complete, Draws, Randomization
from optrial.variance.core.several_arms import SeveralArms
from optrial.variance.spec import RandomizationSpec
from optrial.variance.steps.arms import TREATMENT, as_arms
from optrial.variance.steps.observed import arms_in

_KEY = "variance.randomization"


def declared_randomization(
    spec: RandomizationSpec, units: Table, observed: Ints | None, warn: Warn
) -> Randomization:
    """The Bernoulli or complete randomization that the spec declares.

    `observed` are the units' arms, if the counts are taken from them.
    """
    cluster, _ = grouping(units, spec.clusters, f"{_KEY}.clusters", warn) or (
        np.arange(len(units)),
        [],
    )
    block, names = grouping(units, spec.blocks, f"{_KEY}.blocks", warn) or (
        np.zeros_like(cluster),
        [""],
    )
    blocks = per_group(block, cluster, units, f"`{_KEY}.blocks`: a cluster must lie in one block")
    if observed is not None:
        arm = per_group(observed, cluster, units, f"`{TREATMENT}` must agree within a cluster")
        size = max(arm.max() + 1, 2)
        table = np.bincount(blocks * size + arm, minlength=len(names) * size).reshape(-1, size)
        shared = cluster, blocks, table[:, 1:].sum(axis=1) * 1.0, names
        return Complete(*shared) if size == 2 else SeveralArms(*shared, table)
    key, given = (
        ("treated", spec.treated) if spec.probability is None else ("probability", spec.probability)
    )
    key = f"{_KEY}.{key}"
    if isinstance(given, dict):
        values = counts_by_name(given, names, key, "block")[block] * 1.0
    elif isinstance(given, str):
        values = units.numbers(given, key, warn)
    else:
        values = np.full(len(units), given, dtype=float)
    if spec.probability is not None and (outside := (values < 0) | (values > 1)).any():
        raise InputError(f"`{key}` must be from 0 to 1, but it is {values[outside][0]:g}.")
    if spec.kind == "bernoulli":
        return Bernoulli(
            cluster, per_group(values, cluster, units, f"`{key}` must agree within a cluster")
        )
    counts = per_group(values, block, units, f"`{key}` must agree within a block")
    sizes = np.bincount(blocks)
    if spec.probability is not None:
        counts = counts * sizes
        # A probability typed as 0.3333 means a third.
        counts = np.where(
            np.abs(counts - counts.round()) <= np.minimum(1e-4 * sizes, 0.01),
            counts.round(),
            counts,
        )
    for k in np.flatnonzero(
        (counts < 0) | (counts > sizes) | ((counts % 1 != 0) & (spec.probability is None))
    ):
        place = f" in block {names[k]}" if spec.blocks else ""
        raise InputError(
            f"`{key}` is {counts[k]:g}{place}, but it must be a whole number from 0 to {sizes[k]}."
        )
    return Complete(cluster=cluster, block=blocks, treated=counts, block_names=names)


def listed_draws(table: Table, ids: Sequence[str], arms: list[str] | None, warn: Warn) -> Draws:
    """The randomization that a file of draws lists, one treated unit a row.

    A row with an empty id stands for a draw that treats nobody. With a column `arm`, a unit that a
    draw does not list is in the control.
    """
    key = f"{_KEY}.file"
    draw, names = grouping(table, "draw", key, warn) or (np.zeros(0, dtype=np.int64), [])
    limits.require_room_for_draws(len(names), len(ids))
    named = table.column("id", key, warn, complete=False).notna().to_numpy()
    rows = table.rows(named)
    treated = as_arms(np.zeros((len(names), len(ids)), np.int8), arms)
    places = draw[named], positions(ids, rows, "id", key, warn)
    given = (
        arms_in(rows, ["arm"], key, arms, warn)
        if arms and table.lookup("arm")
        else np.ones(len(rows), bool)
    )
    treated[places] = given
    if (clash := treated[places] != given).any():
        raise InputError(f"`{key}`: a draw has a unit in two arms; see {rows.place(clash)}.")
    if np.count_nonzero(treated) < np.count_nonzero(given):
        warn(f"{table.name} lists a unit twice in one draw. It was counted once.")
    weights = np.ones(len(names))
    if table.lookup("weight"):
        weights = per_group(
            table.numbers("weight", key, warn),
            draw,
            table,
            f"`{key}`: `weight` must agree within a draw",
        )
        if weights.min() < 0 or not weights.any():
            raise InputError(
                f"`{key}`: `weight` in {table.name} must not be negative, nor all zero."
            )
    return Draws(treated, weights / weights.sum())
